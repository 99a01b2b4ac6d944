"""Transcribing long recordings, and the formats that have word times."""

import json
import re
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
import soundfile
from praatio import textgrid

import sstream
from shard_tools.errors import InputError
from sstream.cli.main import main
from sstream.exports.selected_speech import TimedWord
from sstream.exports.timed import FORMATS
from sstream.exports.timed_transcript import Segment, TimedTranscript
from sstream.layers.columns import WORD_COLUMNS
from sstream.layers.info import WordsInfo, summarize_rows
from sstream.recognisers.graph_search import GraphSearch
from sstream.steps import transcribe
from tests.support import tones
from tests.support.corpora import tone
from tests.support.media import encode

MODELS = Path(__file__).parents[1] / "released/496d904/models"
SENTENCES = ["cad fee bed", "deaf face ab"]


def recording(starts, seconds, sentence=SENTENCES[0]):
    """Return quiet noise with a sentence from each of `starts`, and the times at which the sentences can be heard."""
    rng = np.random.default_rng(0)
    samples, onsets = 0.01 * rng.standard_normal(seconds * tones.RATE), []
    for start in starts:
        said = tones.say(sentence.split() * 3, rng)
        samples[start * tones.RATE :][: len(said)] = said
        onsets.append(start + np.argmax(said > 0.1) / tones.RATE)
    return samples, onsets


def cues(text):
    found = re.findall(r"(\d+):(\d\d):(\d\d)[,.](\d{3}) --> (\d+):(\d\d):(\d\d)[,.](\d{3})\n(.+?)\n\n", text, re.DOTALL)
    units = [3600, 60, 1, 0.001]
    return [(*(np.array(cue[:8], int).reshape(2, 4) @ units).round(3), cue[8]) for cue in found]


def tiers(path):
    return {tier.name: [tuple(entry) for entry in tier.entries] for tier in textgrid.openTextgrid(path, False).tiers}


@pytest.mark.parametrize("model", ["frame", "lfmmi"])
def test_a_long_recording_is_decoded_in_batches_with_its_own_times(tmp_path, monkeypatch, model):
    samples, onsets = recording([5, 40, 80, 125], 130)
    (tmp_path / "long.mka").write_bytes(encode(samples, "matroska", "pcm_s16le", tones.RATE))
    batches, original = [], GraphSearch.prepare
    monkeypatch.setattr(transcribe, "_BATCH_SECONDS", 10)
    monkeypatch.setattr(
        GraphSearch, "prepare", lambda self, pieces: batches.append(len(own := [*pieces])) or original(self, own)
    )
    (document,) = sstream.transcribe(MODELS / model, tmp_path / "long.mka", format="json")
    segments = json.loads(document)["segments"]
    assert batches == [2, 2]
    assert [segment["text"] for segment in segments] == [" ".join([SENTENCES[0]] * 3)] * 4
    assert [segment["words"][0]["start"] for segment in segments] == pytest.approx(onsets, abs=0.1)
    for segment in segments:
        assert 0.2 < segment["end"] - segment["words"][-1]["end"] < 0.45
        assert all(0 < word["confidence"] <= 1 for word in segment["words"])


def test_the_sides_of_a_call_are_transcribed_apart(tmp_path):
    soundfile.write(tmp_path / "call.wav", np.column_stack([recording([0], 4, s)[0] for s in SENTENCES]), tones.RATE)
    first, second = (" ".join([sentence] * 3) for sentence in SENTENCES)
    assert sstream.transcribe(MODELS / "frame", tmp_path / "call.wav", channel=1) == [second]
    both = sstream.transcribe(MODELS / "frame", tmp_path / "call.wav", split_channels=True, out=tmp_path / "call.txt")
    assert both == [f"call-A: {first}\ncall-B: {second}"] == [(tmp_path / "call.txt").read_text().strip()]


def test_the_sides_of_a_call_are_apart_by_default(tmp_path, real_speech):
    first, second = (samples[:48000] for _, samples in real_speech[:2])
    sides = np.append(first, 0 * second), np.append(0 * first, second)
    soundfile.write(tmp_path / "call.wav", np.column_stack(sides), 16000)
    (document,) = sstream.transcribe(MODELS / "frame", tmp_path / "call.wav", format="json")
    assert {(each["speaker"], each["channel"]) for each in json.loads(document)["segments"]} == {
        ("call-A", 0),
        ("call-B", 1),
    }
    assert (
        "call-" not in sstream.transcribe(MODELS / "frame", tmp_path / "call.wav", format="json", mix_channels=True)[0]
    )
    with pytest.raises(InputError, match="track"):
        sstream.transcribe(MODELS / "frame", tmp_path / "call.wav", track=1)


def test_the_command_writes_a_file_a_folder_or_standard_output(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("a.wav", recording([0], 4)[0], tones.RATE)
    soundfile.write("quiet.flac", np.zeros(61 * 4000), 4000)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(["transcribe", str(MODELS / "frame"), *arguments])
        return stop.value.code or capsys.readouterr().out

    text = run("a.wav").strip()
    assert run("a.wav", "quiet.flac") == f"a.wav\t{text}\nquiet.flac\t\n"
    assert run("a.wav", "--out", "a.srt") == ""
    assert run("a.wav", "--format", "srt") == Path("a.srt").read_text()
    assert [cue[2] for cue in cues(Path("a.srt").read_text())] == [text]
    assert [each["text"] for each in json.loads(run("a.wav", "quiet.flac", "--format", "json"))] == [text, ""]
    assert "name a folder" in run("a.wav", "quiet.flac", "--format", "vtt")
    run("a.wav", "quiet.flac", "--format", "TextGrid", "--out", "grids")
    assert [word for *_, word in tiers("grids/a.TextGrid")["words"]] == text.split()
    assert tiers("grids/quiet.TextGrid") == {"utterances": [], "words": []}
    assert run("a.wav", "--format", "textgrid", "--out", "grids") == ""


def test_doubtful_pieces_and_languages_are_shown(tmp_path, monkeypatch, capsys):
    soundfile.write(tmp_path / "long.wav", recording([5, 40, 80], 90)[0], tones.RATE)
    rows = [{"status": "ok", "language": "en"}, {"status": "looping", "language": "fa"}, {"status": "ok"}]
    monkeypatch.setattr(GraphSearch, "prepare", lambda self, files: rows)
    (document,) = sstream.transcribe(MODELS / "frame", tmp_path / "long.wav", format="json")
    assert [segment["language"] for segment in json.loads(document)["segments"]] == ["en", "fa", None]
    notes = capsys.readouterr().err
    assert re.search(r"long.wav: the status is looping at 0:00:40-0:00:4\d,", notes)
    assert "long.wav: the language is fa at 0:00:40-" in notes


def test_files_of_one_name_stay_apart_in_a_sorted_ctm(tmp_path):
    files = [tmp_path / "z.wav", tmp_path / "a.wav", tmp_path / "a.flac"]
    for file in files:
        soundfile.write(file, recording([0], 4)[0], tones.RATE)
    sstream.transcribe(MODELS / "frame", files, out=tmp_path / "all.ctm")
    names = [line.split()[0] for line in (tmp_path / "all.ctm").read_text().splitlines()]
    assert names == ["a"] * 9 + ["a-2"] * 9 + ["z"] * 9


def test_a_file_in_the_way_is_found_before_the_other_recordings_are_decoded(tmp_path):
    soundfile.write(tmp_path / "b.wav", recording([0], 4)[0], tones.RATE)
    (tmp_path / "b.txt").write_text("a day's work")
    with pytest.raises(InputError, match=r"b\.txt exists"):
        sstream.transcribe(MODELS / "frame", [tmp_path / "missing.wav", tmp_path / "b.wav"], out=tmp_path)


@pytest.fixture
def call(tmp_path):
    soundfile.write(tmp_path / "a.wav", np.column_stack([tone(8), tone(8)]), 8000)
    (tmp_path / "wav.scp").write_text("call a.wav\n")
    (tmp_path / "segments").write_text("one call 1 7 0\ntwo call 2 4 1\n")
    (tmp_path / "text").write_text("one hello there\ntwo hi\n")
    (tmp_path / "ctm").write_text('call A 1.5 0.5 <b>"a"&{x} 0.5\ncall A 5 1 --> 1\ncall B 2.5 0.25 žába 0.25\n')
    corpus = sstream.pack(tmp_path, tmp_path / "corpus")
    sstream.import_ctm(corpus, tmp_path / "ctm", layer="words")
    return corpus


def test_a_layer_exports_with_times_speakers_and_confidences(call, tmp_path):
    for format in "srt", "vtt", "textgrid", "json":
        sstream.export(call, tmp_path / "out", layer="words", format=format)
    srt, vtt, document = ((tmp_path / f"out/call.{suffix}").read_text() for suffix in ("srt", "vtt", "json"))
    assert cues(srt) == [(1.5, 2.2, '<b>"a"&{x}'), (2.5, 3.2, "žába"), (5, 6, "-->")]
    assert vtt.startswith("WEBVTT\n\n")
    assert [text for *_, text in cues(vtt)] == ['<v call-A>&lt;b&gt;"a"&amp;{x}', "<v call-B>žába", "<v call-A>--&gt;"]
    grid = tiers(tmp_path / "out/call.TextGrid")
    assert grid["call-A - words"] == [(1.5, 2, '<b>"a"&{x}'), (5, 6, "-->")]
    assert grid["call-B - confidences"] == [(2.5, 2.75, "0.2500")]
    words = [{"word": "žába", "start": 2.5, "end": 2.75, "confidence": 0.25}]
    place = {"id": "two", "speaker": "call-B", "channel": 1, "start": 2, "end": 4}
    assert json.loads(document)["segments"][1] == place | {
        "status": "ok",
        "text": "žába",
        "words": words,
        "language": None,
    }


def test_json_has_each_utterances_language(call, tmp_path, capsys):
    layer = WordsInfo.create(call, "heard", "words", frame_seconds=0.01, language="en")
    rows = [{"id": "one", "status": "ok", "language": "fa"}, {"id": "two", "status": "looping"}]
    schema = pa.schema(WORD_COLUMNS | {"language": pa.string()})
    layer.write(call.shards[0], schema, rows, summarize_rows(layer, rows))
    sstream.export(call, tmp_path / "call.json", layer="heard", format="json")
    assert [each["language"] for each in json.loads((tmp_path / "call.json").read_text())[0]["segments"]] == [
        "fa",
        "en",
    ]
    assert "1 utterance whose status is not ok: 1 looping" in capsys.readouterr().err


def test_without_a_layer_each_transcript_is_a_cue(call, tmp_path):
    sstream.export(call, tmp_path / "call.srt", format="srt")
    assert cues((tmp_path / "call.srt").read_text()) == [(1, 7, "hello there"), (2, 4, "hi")]


def test_each_recording_gets_its_own_file_inside_the_folder(tmp_path):
    ids = ["../x", "a/b", ".a", "same", "SAME", "ž" * 200, "ž" * 201]
    source = tones.write_directory(tmp_path / "data", {key: ("s", f"said {key}", tone(0.1)) for key in ids})
    corpus = sstream.pack(source, tmp_path / "corpus")
    sstream.export(corpus, tmp_path / "out", format="json")
    files = list((tmp_path / "out").glob("[!.]*.json"))
    assert sorted(json.loads(file.read_text())["recording"] for file in files) == sorted(ids)
    assert len({file.name.lower() for file in files}) == len(ids)
    sstream.export(corpus, tmp_path / "all.json", format="json")
    assert [each["recording"] for each in json.loads((tmp_path / "all.json").read_text())] == sorted(ids)
    with pytest.raises(InputError, match="holds one recording, so 7 cannot"):
        sstream.export(corpus, tmp_path / "all.srt", format="srt")


@pytest.mark.parametrize("seed", range(5))
def test_any_words_fit_into_cues_and_tiers(tmp_path, seed):
    rng = np.random.default_rng(seed)
    times = (3590 + np.cumsum(rng.choice([0, 0, 0.1, 0.3, 1.5], 400, p=[0.3, 0.2, 0.3, 0.18, 0.02]))).round(3)
    names = ["x" * rng.integers(1, 15) + rng.choice(["", "."], p=[0.9, 0.1]) for _ in range(200)]
    words = [TimedWord(name, *span, 0.5) for name, span in zip(names, times.reshape(-1, 2).tolist(), strict=True)]
    segment = Segment("u", "s", None, 3590, float(times[-1]), "ok", " ".join(names), words)
    transcript = TimedTranscript("r", segment.end, [segment])
    found = cues(FORMATS["srt"].render(transcript))
    assert " ".join(text for *_, text in found).split() == names
    for start, end, text in found:
        assert 3590 <= start < end <= start + 7.001
        assert (text.count("\n") <= 1, max(map(len, text.split("\n"))) <= 42) == (True, True)
    (tmp_path / "grid").write_text(FORMATS["textgrid"].render(transcript))
    intervals = tiers(tmp_path / "grid")["words"]
    assert [name for *_, name in intervals] == names
    assert [start for start, *_ in intervals] == pytest.approx([word.start for word in words], abs=0.02)
