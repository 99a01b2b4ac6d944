import gzip
import lzma

import pytest

import sstream
from shard_tools.errors import InputError
from shard_tools.sources.timed import textgrid as textgrid_reader
from tests.support.sources import notes, read, segments, wav, write

CUES = [(0.5, 1.5, 'Žofie said "hi" & <laugh>'), (2, 3.25, "42")]
SRT = """1
00:00:00,500 --> 00:00:01,500
{\\an8}<i>Žofie</i> said
<font color="red">"hi"</font> & <laugh>

2
00:00:02,000 --> 00:00:03,250 X1:0
42
"""
VTT = """WEBVTT - a talk

STYLE
::cue { color: red }

opening
00:00.500 --> 00:01.500 align:start
<c.loud>Žofie</c> <00:00.900>said "hi" &amp; &lt;laugh&gt;

NOTE not spoken,
nor this

the answer
00:02.000 --> 00:03.250
42
"""
STM = """;; a comment
talk 1 ana 0.5 1.5 <o,f0,female> Žofie said "hi" & <laugh>
talk 1 inter_segment_gap 1.5 2 <o,,unknown> ignore_time_segment_in_scoring
talk 1 ben 2 3.25 42
"""
LABELS = '0.500000\t1.500000\tŽofie said "hi" & <laugh>\n\\\t100.0\t900.0\n2,000000\t3,250000\t42\n'


def textgrid(tiers, short=False):
    def item(name, value):
        value = '"{}"'.format(value.replace('"', '""')) if isinstance(value, str) else value
        return f"{value}" if short else f"    {name} = {value} "

    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", item("xmin", 0), item("xmax", 4)]
    lines += ["<exists>" if short else "tiers? <exists>", item("size", len(tiers))]
    for name, cues in tiers.items():
        lines += [item("class", "IntervalTier"), item("name", name), item("xmin", 0), item("xmax", 4)]
        lines += [item("intervals: size", len(cues) + 1)]
        for n, (start, end, text) in enumerate([(0, 0.5, ""), *cues], 1):
            lines += [f"intervals [{n}]:"] * (not short) + [item("xmin", start), item("xmax", end), item("text", text)]
    return "\n".join(lines)


def eaf(tiers, media="talk.wav", origin=0):
    """A tier whose cues are only texts refers to the annotations of the first tier."""
    slots, body = [], []
    for t, (name, cues) in enumerate(tiers.items()):
        body.append(f'<TIER TIER_ID="{name}">')
        for n, cue in enumerate(cues):
            if isinstance(cue, str):
                kind, link, text = "REF", f'ANNOTATION_REF="a0-{n}"', cue
            else:
                kind, link, text = (
                    "ALIGNABLE",
                    f'TIME_SLOT_REF1="t{len(slots)}" TIME_SLOT_REF2="t{len(slots) + 1}"',
                    cue[2],
                )
                slots += [round(1000 * time) - origin for time in cue[:2]]
            value = f"<ANNOTATION_VALUE>{text.replace('&', '&amp;').replace('<', '&lt;')}</ANNOTATION_VALUE>"
            annotation = f'<{kind}_ANNOTATION ANNOTATION_ID="a{t}-{n}" {link}>{value}</{kind}_ANNOTATION>'
            body.append(f"<ANNOTATION>{annotation}</ANNOTATION>")
        body.append("</TIER>")
    times = "".join(f'<TIME_SLOT TIME_SLOT_ID="t{n}" TIME_VALUE="{time}"/>' for n, time in enumerate(slots))
    header = f'<HEADER><MEDIA_DESCRIPTOR MEDIA_URL="file:///C:/old/{media}" TIME_ORIGIN="{origin}"/></HEADER>'
    parts = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        "<ANNOTATION_DOCUMENT>",
        header,
        f"<TIME_ORDER>{times}</TIME_ORDER>",
    ]
    return "\n".join([*parts, *body, "</ANNOTATION_DOCUMENT>"])


FILES = {
    "talk.srt": SRT,
    "talk.en.vtt": VTT,
    "talk.stm": STM,
    "talk.txt": LABELS,
    "talk.TextGrid": textgrid({"transcript": CUES}),
    "talk.textgrid": textgrid({"transcript": CUES}, short=True),
    "talk.eaf": eaf({"default": CUES}, origin=250),
}


@pytest.fixture
def folder(tmp_path):
    return write(tmp_path / "data", {"talk.wav": wav(4)})


@pytest.mark.parametrize("name", FILES)
def test_each_format_from_the_folder_the_audio_or_the_transcript(folder, name):
    write(folder, {name: FILES[name]})
    for source in folder, folder / "talk.wav", folder / name:
        listing = read(source)
        assert segments(listing) == CUES
        assert "not used" not in notes(listing)


@pytest.mark.parametrize("name", FILES)
def test_each_format_in_a_twin_tree_however_it_was_saved(tmp_path, name):
    data = lzma.compress(FILES[name].replace("\n", "\r\n").encode("utf-16"))
    write(tmp_path, {"audio/talk.wav": None, f"notes/{name}.xz": data})
    assert segments(read(tmp_path)) == segments(read(tmp_path / f"notes/{name}.xz")) == CUES
    write(tmp_path, {f"notes/{name}.xz": FILES[name].encode("cp1250")})
    with pytest.raises(InputError, match=r"line \d+: .*--encoding"):
        read(tmp_path)
    assert segments(read(tmp_path, "cp1250")) == CUES


def test_subtitles_are_packed_as_segments_with_their_voices(folder):
    write(folder, {"talk.vtt": VTT.replace("<c.loud>", "<v Ana Lima>")})
    corpus = sstream.pack(folder, folder.parent / "corpus", strict=True)
    assert [(u.speaker, u.recording, u.start, u.seconds) for u in corpus] == [
        ("Ana Lima", "talk", 0.5, 1),
        ("talk", "talk", 2, 1.25),
    ]


def test_of_subtitles_in_several_languages_none_is_guessed(folder):
    listing = read(write(folder, {"talk.de.srt": SRT, "talk.en.srt": SRT}))
    assert [entry.text for entry in listing] == [None]
    assert ["several languages" in entry.reason for entry in listing.skipped] == [True, True]


@pytest.mark.parametrize("sides", ["AB", "12", "01"])
def test_one_stm_holds_both_sides_of_several_calls(tmp_path, sides):
    lines = [f"{call} {side} {call}_{n} 0 0.2 <laugh> yes" for call in ("x", "y") for n, side in enumerate(sides)]
    files = {"sph/x.sph": wav(channels=2), "sph/y.sph": wav(channels=2)}
    listing = read(write(tmp_path, files | {"stm/all.stm": "\n".join([*lines, "lost A s 0 1 no"])}))
    assert [(entry.speaker, entry.channel, entry.text) for entry in listing] == [
        (f"{call}_{n}", n, "<laugh> yes") for call in "xy" for n in (0, 1)
    ]
    assert [entry.id for entry in listing.skipped] == ["lost"]


def test_audacity_labels_under_their_default_name_and_without_length(folder):
    listing = read(write(folder, {"Label Track.txt": LABELS + "3.500000\t3.500000\ta click\n"}))
    assert segments(listing) == CUES
    assert "line 4: 'a click'" in listing.skipped[0].reason


ANA, BEN = [(0.5, 2, "how are you")], [(1, 1.2, "hm"), (2.5, 3, "very well")]
WORDS = [(0.5, 0.9, "how"), (0.9, 1.2, "are"), (1.2, 2, "you")]


@pytest.mark.parametrize(("name", "save"), [("talk.TextGrid", textgrid), ("talk.eaf", eaf)])
def test_speakers_are_kept_and_other_tiers_are_named(folder, name, save):
    tiers = {"words": WORDS, "phones": [(0.5, 0.6, "h")], "Ana": ANA, "French": [(0.5, 2, "ça va")], "Ben": BEN}
    listing = read(write(folder, {name: save(tiers)}))
    assert [(entry.speaker, entry.text) for entry in listing] == [
        ("Ana", "how are you"),
        ("Ben", "hm"),
        ("Ben", "very well"),
    ]
    assert "Tiers not used: words, phones, French" in notes(listing)
    assert segments(read(folder, text="French")) == [(0.5, 2, "ça va")]
    assert segments(read(folder, text="Ana,French")) == [*ANA, (0.5, 2, "ça va")]
    with pytest.raises(InputError, match="no tier 'Eve'"):
        read(folder, text="Eve")


def test_the_tiers_of_our_own_export_give_their_speakers_back(folder):
    tiers = {"utterances": ANA, "words": WORDS, "confidences": [(0.5, 0.9, "0.9")]}
    listing = read(write(folder, {"talk.TextGrid": textgrid(tiers | {"speaker": [(0.5, 4, "a b")]})}))
    assert [(entry.speaker, entry.text) for entry in listing] == [("a b", "how are you")]
    speakers = ["a@b", "notes", "x - y"]
    tiers = {f"{speaker} - {name}": cues for speaker in speakers for name, cues in tiers.items()}
    listing = read(write(folder, {"talk.TextGrid": textgrid(tiers)}))
    assert [(entry.speaker, entry.text) for entry in listing] == [(speaker, "how are you") for speaker in speakers]


def test_a_tier_of_words_is_joined_at_pauses(folder):
    write(folder, {"talk.TextGrid": textgrid({"Ana - words": [*WORDS, (2, 3, "sil"), (3, 3.5, "bye")]})})
    assert segments(listing := read(folder)) == [*ANA, (3, 3.5, "bye")]
    assert {entry.speaker for entry in listing} == {"Ana"}


def test_elan_text_below_a_tier_of_references_goes_to_the_media_that_it_names(folder):
    tiers = {"ref@Ana": [(0.5, 2, "t.001")], "tx@Ana": ["how are you"], "ft@Ana": ["ça va"]}
    listing = read(write(folder, {"session.eaf": eaf(tiers)}))
    assert [(entry.speaker, *entry.span, entry.text) for entry in listing] == [("Ana", *ANA[0])]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("talk.srt", SRT.replace("00:00:03,250", "soon"), "line 7: expected two times"),
        ("talk.srt", "just words", "line 1: expected subtitles"),
        ("talk.srt", SRT + ("words " * 1000 + "\n") * 200, "longer than the limit"),
        ("talk.stm", STM + "talk 1 ana", "line 5: expected a recording"),
        ("talk.txt", LABELS + "words", "line 4: expected a label"),
        ("talk.TextGrid", FILES["talk.TextGrid"][:-30], "cut short"),
        ("talk.TextGrid", FILES["talk.TextGrid"].replace("size = 3", "size = 2"), "more intervals"),
        ("talk.TextGrid", FILES["talk.TextGrid"] + " " * 5000, "past the limit of 5,000"),
        ("talk.eaf", FILES["talk.eaf"][:-30], r"line \d+: not valid XML"),
        ("talk.eaf", '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "defines XML entities"),
    ],
    ids=lambda value: value[:20],
)
def test_faults_are_named(folder, monkeypatch, name, text, message):
    monkeypatch.setattr(textgrid_reader, "MAX_TRANSCRIPT_CHARACTERS", 5000)
    with pytest.raises(InputError, match=message):
        read(write(folder, {name: gzip.compress(text.encode())}))


def test_a_last_line_that_is_a_number_and_a_time_with_an_exponent(tmp_path):
    files = {"a.wav": wav(4), "a.srt": "1\n00:00:01,000 --> 00:00:02,000\nIt was in\n1984\n"}
    assert segments(read(write(tmp_path / "srt", files))) == [(1, 2, "It was in 1984")]
    files = {"a.wav": wav(4), "a.TextGrid": textgrid({"transcript": [(6.25e-05, 2, "at once")]})}
    assert segments(read(write(tmp_path / "praat", files))) == [(0, 2, "at once")]
