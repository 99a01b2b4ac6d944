"""A timed transcript as a Praat TextGrid, with tiers of utterances, words and confidences for each speaker."""

from __future__ import annotations

from praatio.utilities.constants import INTERVAL_TIER, Interval
from praatio.utilities.textgrid_io import getTextgridAsStr

from sstream.exports.timed_transcript import TimedTranscript

_MIN_SECONDS = 0.001


def format_textgrid(transcript: TimedTranscript) -> str:
    """With several speakers, a tier's name starts with its speaker, as in `call-A - words`.

    A single speaker who is known is named in a tier `speaker`.
    """
    tiers: dict[str, list[Interval]] = {}
    speakers = transcript.speakers or [transcript.recording]
    for speaker in speakers:
        prefix = f"{speaker} - " if len(speakers) > 1 else ""
        segments = [segment for segment in transcript.segments if segment.speaker == speaker and segment.text]
        words = sorted((word for segment in segments for word in segment.words or ()), key=lambda word: word.start)
        tiers[f"{prefix}utterances"] = _in_turn([Interval(each.start, each.end, each.text) for each in segments])
        if words or not segments:
            tiers[f"{prefix}words"] = _in_turn([Interval(word.start, word.end, word.word) for word in words])
        if any(word.confidence is not None for word in words):
            labels = ("" if word.confidence is None else f"{word.confidence:.4f}" for word in words)
            intervals = zip(tiers[f"{prefix}words"], labels, strict=True)
            tiers[f"{prefix}confidences"] = [Interval(start, end, label) for (start, end, _), label in intervals]
    end = max(transcript.seconds, _MIN_SECONDS, *(tier[-1].end for tier in tiers.values() if tier))
    if len(speakers) == 1 and transcript.names_speakers:
        tiers["speaker"] = [Interval(0, end, speakers[0])]
    extent = {"xmin": 0, "xmax": end}
    stored = [extent | {"class": INTERVAL_TIER, "name": name, "entries": tier} for name, tier in tiers.items()]
    return getTextgridAsStr(extent | {"tiers": stored}, "long_textgrid", includeBlankSpaces=True)


def _in_turn(intervals: list[Interval]) -> list[Interval]:
    """Move sorted intervals so that none is empty or overlaps the one before it, as a tier requires."""
    tier: list[Interval] = []
    for start, end, label in intervals:
        start = max(start, tier[-1].end if tier else 0)
        tier.append(Interval(start, max(end, round(start + _MIN_SECONDS, 3)), label))
    return tier
