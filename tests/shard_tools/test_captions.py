import random

import pytest

from tests.support.sources import notes, read, segments, wav, write


def clock(seconds):
    return f"00:{seconds // 60:02.0f}:{seconds % 60:06.3f}"


def captions(tmp_path, cues, name="talk.srt"):
    blocks = [f"{n}\n{clock(start)} --> {clock(end)}\n{text}" for n, (start, end, text) in enumerate(cues, 1)]
    return segments(read(write(tmp_path, {"talk.wav": None, name: "\n\n".join(blocks)})))


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(("height", "flashes"), [(2, True), (2, False), (3, False)])
def test_rolling_lines_come_once_and_real_repeats_stay(tmp_path, seed, height, flashes):
    rng = random.Random(seed)
    lines = ["good day", "to you", "my friend", *rng.choices(["no", "no", "no way", "well then"], k=8)]
    cues = []
    for n, line in enumerate(lines):
        cues.append((n, n + 1 - 0.01 * flashes, "\n".join(lines[max(n + 1 - height, 0) : n + 1])))
        cues += [(n + 0.99, n + 1, line)] * flashes
    found = captions(tmp_path, cues, rng.choice(["talk.srt", "talk.vtt"]))
    assert found == [(n, round(n + 1 - 0.01 * flashes, 2), line) for n, line in enumerate(lines)]


YOUTUBE = """WEBVTT
Kind: captions
Language: en

00:00:00.160 --> 00:00:01.000 align:start position:0%
\x20
good<00:00:00.500><c> day</c>

00:00:01.000 --> 00:00:01.010 align:start position:0%
good day
\x20

00:00:01.010 --> 00:00:02.000 align:start position:0%
good day
good<00:00:01.500><c> day</c>

00:00:02.000 --> 00:00:02.010 align:start position:0%
good day
\x20

00:00:02.010 --> 00:00:03.000 align:start position:0%
good day
yes

00:00:03.000 --> 00:00:03.010 align:start position:0%
\x20
\x20

00:00:03.010 --> 00:00:04.000 align:start position:0%
\x20
yes
"""


@pytest.mark.parametrize("others", [{}, {"talk.de.vtt": YOUTUBE.replace("yes", "ja")}])
def test_a_download_from_youtube(tmp_path, others):
    info = '{"id": "talk", "format": "251 - audio only (medium)"}'
    files = {"talk.webm": wav(4), "talk.en-orig.vtt" if others else "talk.en.vtt": YOUTUBE, "talk.info.json": info}
    listing = read(write(tmp_path, files | others))
    assert segments(listing) == [(0.16, 1, "good day"), (1.01, 2, "good day"), (2.01, 3, "yes"), (3.01, 4, "yes")]
    assert not listing.skipped
    assert "talk.info.json" in notes(listing)


@pytest.mark.parametrize(
    "texts",
    [
        ["no", "no", "no"],
        ["row the boat\ndown the stream", "row the boat\ndown the stream", "row the boat\ndown the stream"],
        ["stop", "stop\nI said", "why"],
        ["I think", "I think so", "good"],
    ],
)
def test_ordinary_subtitles_keep_what_is_said_twice(tmp_path, texts):
    cues = [(n, n + 1, text) for n, text in enumerate(texts)]
    assert captions(tmp_path, cues) == [(start, end, text.replace("\n", " ")) for start, end, text in cues]


@pytest.mark.parametrize(
    "texts",
    [
        ["good", "good day", "good day sir", "good day sir\ngood", "good day sir\ngood day sir"],
        ["<u>good</u> day sir", "good day sir", "good day <u>sir</u>", "<u>good</u> day sir", "good <u>day</u> sir"],
    ],
)
def test_lines_that_grow_or_are_underlined_word_by_word(tmp_path, texts):
    cues = [(n, n + 1, text) for n, text in enumerate(texts)]
    assert captions(tmp_path, cues) == [(0, 3, "good day sir"), (3, 5, "good day sir")]


def test_a_line_that_lingers_ends_where_the_next_starts(tmp_path):
    cues = [(0, 4, "one"), (2, 5, "two"), (4, 7, "three"), (5, 7, "four")]
    assert captions(tmp_path, cues) == [(0, 2, "one"), (2, 4, "two"), (4, 5, "three"), (5, 7, "four")]
    overlapping = [(0, 4, "one"), (2, 5, "two"), (4.5, 7, "three")]
    assert captions(tmp_path, overlapping) == overlapping
