"""Cues that can be read, and the turns of a call."""

import json

import numpy as np
import pytest

from sstream.exports.selected_speech import TimedWord
from sstream.exports.timed import FORMATS, choose_format
from sstream.exports.timed_transcript import Segment, TimedTranscript
from tests.steps.test_timed_transcripts import cues


def said(speaker, *parts, step=0.3):
    """Return a segment from pairs of a start and a text, in which each word lasts `step` seconds."""
    words = [
        TimedWord(word, round(start + at * step, 3), round(start + (at + 1) * step, 3), 0.5)
        for start, text in zip(parts[::2], parts[1::2], strict=True)
        for at, word in enumerate(text.split())
    ]
    return Segment(f"{speaker}{parts[0]}", speaker, None, 0, 0, "ok", "", None).with_words(words)


def subtitles(*segments, seconds=100, line_width=None, cue_seconds=None):
    found = cues(choose_format("srt", line_width, cue_seconds).render(TimedTranscript("r", seconds, list(segments))))
    return [(start, end, text.replace("\n", "|")) for start, end, text in found]


@pytest.mark.parametrize("name", ["Mr. Smith", '"Dr. J. Watson"', "MRS SMITH", "e.g. this", "No. 10", "Prof. Dr. Ott"])
def test_no_cue_ends_after_a_title_wherever_it_falls(name):
    for before in range(30):
        found = subtitles(said("a", 0, f"{'word ' * before}{name} came"))
        assert any(name in text.replace("|", " ") for *_, text in found)


def test_a_title_stays_with_its_name_across_a_pause_or_a_cut():
    assert subtitles(said("a", 0, "ask Mr.", 2, "Smith")) == [(0, 2.3, "ask Mr. Smith")]
    assert subtitles(said("a", 0, "ask Mr."), said("a", 2, "Smith")) == [(0, 2.3, "ask Mr. Smith")]


def test_a_cue_ends_with_its_sentence():
    found = subtitles(said("a", 0, "At last they all said no. They went to the U.S. again."))
    assert [text for *_, text in found] == ["At last they all said no.", "They went to the U.S. again."]


def test_a_short_cue_takes_the_room_that_there_is():
    segments = [said("a", start, "yes", step=0.2) for start in (0, 2, 2.4, 2.7, 9.8)]
    assert [cue[:2] for cue in subtitles(*segments, seconds=10)] == [
        (0, 0.7),
        (1.7, 2.4),
        (2.4, 2.7),
        (2.7, 3.4),
        (9.3, 10),
    ]


@pytest.mark.parametrize(("line_width", "cue_seconds"), [(16, 7), (60, 2), (80, 20)])
def test_cues_fill_the_limits_that_are_given(line_width, cue_seconds):
    text = " ".join("x" * length for length in np.random.default_rng(0).integers(1, 8, 200))
    found = subtitles(said("a", 0, text), line_width=line_width, cue_seconds=cue_seconds)
    assert " ".join(cue[2] for cue in found).replace("|", " ") == text
    longest = max(end - start for start, end, _ in found) / cue_seconds
    widest = max(len(line) for *_, text in found for line in text.split("|")) / line_width
    assert 0.85 < max(longest, widest) <= 1
    assert max(text.count("|") for *_, text in found) <= 1


def test_a_transcript_without_word_times_is_wrapped():
    segment = Segment("u", "s", None, 1, 5, "ok", "one two three four five six", None)
    assert subtitles(segment, line_width=10) == [(1, 5, "one two|three four|five six")]


def test_the_turns_of_a_call_are_apart_and_in_order():
    first, second = said("A", 0, "are you there", 1.5, "good to hear"), said("B", 1, "yes", 2.6, "bye")
    call, turns = TimedTranscript("call", 4, [first, second]), ["are you there", "yes", "good to hear", "bye"]
    assert [text for *_, text in subtitles(first, second)] == turns
    assert FORMATS["text"].render(call).split("\n") == [
        f"{side}: {text}" for side, text in zip("ABAB", turns, strict=True)
    ]
    assert json.loads(FORMATS["json"].render(call))["text"] == " ".join(turns)


def test_two_who_speak_at_once_are_not_interleaved_word_by_word():
    first, second = said("A", 0, "one two three four"), said("B", 0.15, "uno dos tres")
    assert [text for *_, text in subtitles(first, second)] == [first.text, second.text]
    ctm = FORMATS["ctm"].render(TimedTranscript("call", 4, [first, second]))
    assert [line.split()[4] for line in ctm.splitlines()] == ["one", "uno", "two", "dos", "three", "tres", "four"]
