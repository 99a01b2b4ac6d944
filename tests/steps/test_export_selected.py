"""Exports of selected speech, loaded as other trainers load them."""

import json
from pathlib import Path

import numpy as np
import pytest
import soundfile

import sstream
from shard_tools.audio.waveform import read_waveform
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from sstream.cli.main import main
from sstream.layers.transcripts import store_transcripts
from sstream.stream.examples import Labelling, ShardLabels
from sstream.stream.weighting import LayerWeighting
from tests.support import tones

FORMATS = ["nemo", "audiofolder", "lhotse"]
CTM = """\
../a 1 0.2 0.4 Café, 0.9
../a 1 0.7 0.3 ab 0.8
../a 1 1.2 0.4 fee 0.1
../a 1 2.0 0.5 bed 0.95
b 1 0.1 0.4 c 0.2
b 1 0.5 0.2 ab 0.9
b 1 0.7 0.5 deaf 0.3
c 1 0.5 1.0 face 1.0
"""


@pytest.fixture
def corpus(tmp_path):
    """Four utterances of 3 s. The last has no transcript, and no words in the layer `words`."""
    rng, texts = np.random.default_rng(0), {"../a": "cad ab", "b": "c", "c": "face", "d": None}
    said = {key: ("s", text, np.resize(tones.say(["cad"], rng), 3 * tones.RATE)) for key, text in texts.items()}
    packed = sstream.pack(tones.write_directory(tmp_path / "data", said), tmp_path / "corpus", shard_size=2)
    (tmp_path / "ctm").write_text(CTM, encoding="utf-8")
    sstream.import_ctm(packed, tmp_path / "ctm", layer="words")
    return packed


@pytest.fixture
def exported(tmp_path_factory, monkeypatch):
    """Exports a corpus, and returns its entries by id in the form of a NeMo manifest, whatever the format."""
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    monkeypatch.setenv("HF_DATASETS_OFFLINE", "1")

    def exported(corpus, format, **options):
        out = tmp_path_factory.mktemp("export") / "out"
        sstream.export(corpus, out, format=format, **options)
        entries = list({"nemo": read_nemo, "lhotse": read_lhotse}.get(format, read_audiofolder)(out))
        for entry in entries:
            assert Path(entry["audio_filepath"]).parent.parent == out / "audio"
            entry["samples"], rate = soundfile.read(entry["audio_filepath"], dtype="float32")
            assert entry["samples"].shape == (round(entry["duration"] * rate),)
        assert len({entry["id"] for entry in entries}) == len(entries) == len(list(out.rglob("*.flac")))
        return {entry["id"]: entry for entry in entries}

    return exported


def read_nemo(out):
    return map(json.loads, (out / "manifest.jsonl").read_text().splitlines())


def read_audiofolder(out):
    datasets = pytest.importorskip("datasets")
    with pytest.MonkeyPatch.context() as patch:  # Another test may have imported the libraries while they were online.
        patch.setattr("datasets.config.HF_HUB_OFFLINE", True)
        patch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
        cache = str(out.parent / "cache")
        loaded = datasets.load_dataset("audiofolder", data_dir=str(out), cache_dir=cache, streaming=True)
        assert list(loaded) == ["train"]
        assert isinstance(loaded["train"].features["audio"], datasets.Audio)
        # Arrow tables are the one form in which audio can be read without torchcodec.
        rows = [row for table in loaded["train"].with_format("arrow") for row in table.to_pylist()]
    return [row | {"audio_filepath": row["audio"]["path"]} for row in rows]


def read_lhotse(out):
    lhotse = pytest.importorskip("lhotse")
    kinds = "recordings", "supervisions", "cuts"
    recordings, supervisions, cuts = (lhotse.load_manifest(out / f"{kind}.jsonl.gz") for kind in kinds)
    lhotse.validate_recordings_and_supervisions(recordings, supervisions)
    lhotse.validate(cuts, read_data=True)
    for cut in cuts:
        [said] = cut.supervisions
        entry = {"id": cut.id, "duration": cut.duration, "text": said.text, "speaker": said.speaker}
        if said.alignment:
            items = said.alignment["word"]
            entry["words"] = [{"word": w.symbol, "start": w.start, "end": w.end, "confidence": w.score} for w in items]
        yield entry | (said.custom or {}) | {"audio_filepath": cut.recording.sources[0].source}


def texts(entries):
    return {key: entry["text"] for key, entry in entries.items()}


def waveforms(corpus):
    pairs = ((shard, utterance) for shard in corpus.shards for utterance in corpus.utterances(shard))
    return {u.id: read_waveform(corpus.audio(shard, u), tones.RATE) for shard, u in pairs}


@pytest.mark.parametrize("format", ["nemo", "audiofolder", "hf"])
def test_without_a_layer_the_transcripts_are_written(corpus, exported, format, capsys):
    entries, sounds = exported(corpus, format), waveforms(corpus)
    assert texts(entries) == {"../a": "cad ab", "b": "c", "c": "face"}
    assert all(np.array_equal(entry["samples"], sounds[key]) for key, entry in entries.items())
    assert "1 no_text" in capsys.readouterr().err


@pytest.mark.parametrize("format", FORMATS)
def test_sentences_are_kept_or_dropped_whole(corpus, exported, format, capsys):
    entries = exported(corpus, format, layer="words", threshold=0.6)
    assert texts(entries) == {"../a": "Café, ab fee bed", "c": "face"}
    entry = entries["../a"]
    assert [entry[key] for key in ("speaker", "original_id", "duration", "confidence")] == ["s", "../a", 3, 0.6875]
    assert entry["words"][1] == {"word": "ab", "start": 0.7, "end": 1.0, "confidence": 0.8}
    notes = capsys.readouterr().err
    assert "1 utterance whose status is not ok: 1 missing" in notes
    assert "Kept 2 of 4 utterances, 5 of 8 words and 0.002 of 0.003 hours" in notes


@pytest.mark.parametrize("format", FORMATS)
def test_runs_of_words_are_cut_in_the_middle_of_pauses(corpus, exported, format, capsys):
    entries, sounds = exported(corpus, format, layer="words", threshold=0.5, unit="word"), waveforms(corpus)
    assert texts(entries) == {"../a-0000": "Café, ab", "../a-0003": "bed", "c-0000": "face"}
    for entry, (start, end) in zip(entries.values(), [(0, 1.1), (1.8, 3), (0, 3)], strict=True):
        assert entry["original_start"] == start
        expected = sounds[entry["original_id"]][round(start * tones.RATE) : round(end * tones.RATE)]
        assert np.array_equal(entry["samples"], expected)
    assert entries["../a-0003"]["words"] == [{"word": "bed", "start": 0.2, "end": 0.7, "confidence": 0.95}]
    assert entries["../a-0000"]["confidence"] == pytest.approx(0.85)
    notes = capsys.readouterr().err
    assert "1 runs of words that are shorter than 0.3 s" in notes
    assert "Kept 2 of 4 utterances, 4 of 8 words" in notes


def test_only_lhotse_without_a_selection_keeps_every_utterance(corpus, exported):
    assert texts(exported(corpus, "lhotse")) == {utterance.id: utterance.text for utterance in corpus}
    assert list(exported(corpus, "lhotse", layer="words")) == ["../a", "b", "c", "d"]
    assert list(exported(corpus, "lhotse", layer="words", unit="sentence")) == ["../a", "b", "c"]
    assert list(exported(corpus, "nemo", layer="words")) == ["../a", "b", "c"]


@pytest.mark.parametrize("unit", ["sentence", "word"])
def test_ties_are_broken_as_a_stream_breaks_them(tone_data, exported, tmp_path, unit):
    corpus = sstream.pack(tone_data / "transcribed", tmp_path / "corpus", shard_size=5)
    corpus_ids = [utterance.id for utterance in corpus]
    (tmp_path / "ctm").write_text("".join(f"{key} 1 {at} 0.3 ab 0.5\n" for key in corpus_ids for at in (0, 0.3)))
    layer = sstream.import_ctm(corpus, tmp_path / "ctm", layer="words")
    labelling = Labelling(layer, None, LayerWeighting.of(sstream.Weighting(unit=unit, top_percent=50), layer))
    expected = set()
    for shard in corpus.shards:
        ids = [utterance.id for utterance in corpus.utterances(shard)]
        weights = [ShardLabels(labelling, shard, ids).tracks(n, 60)["weights"] for n in range(len(ids))]
        expected |= {(key, at) for key, frames in zip(ids, weights, strict=True) for at in (0, 30) if frames[at]}
    entries = exported(corpus, "nemo", layer="words", top_percent=50, unit=unit).values()
    found = {(e["original_id"], round(100 * (e["original_start"] + w["start"]))) for e in entries for w in e["words"]}
    short = {(u.id, 30) for u in corpus if u.seconds < 0.6 and (u.id, 0) not in expected}
    assert found == expected - short
    assert 16 < len(found) < 48


def test_a_subset_and_a_layer_without_times(corpus, exported, tmp_path):
    part = sstream.subset(corpus, tmp_path / "part", ids=["b", "c"])
    assert texts(exported(part, "nemo", layer="words", threshold=0.5, unit="word")) == {"c-0000": "face"}
    store_transcripts("plain", corpus, {"b": ["Two", "words"]})
    assert texts(exported(corpus, "nemo", layer="plain")) == {"b": "Two words"}
    assert len(exported(corpus, "lhotse", layer="plain")) == 4


def test_decoded_and_aligned_layers(labelled, exported):
    rows = {row["id"]: row for row in Layer.open(labelled, "decoded").rows()}
    for name, column in (None, "sound_confidences"), ("word", "word_confidences"):
        entries = exported(labelled, "nemo", layer="decoded", confidence=name, top_percent=50)
        assert 8 < len(entries) < 24
        for key, entry in entries.items():
            assert entry["text"].split() == rows[key]["words"]
            assert [word["confidence"] for word in entry["words"]] == pytest.approx(rows[key][column], abs=1e-6)
    for format in FORMATS:
        assert texts(exported(labelled, format, layer="aligned")) == {u.id: u.text for u in labelled}
    with pytest.raises(InputError, match="has no confidence for each sentence"):
        exported(labelled, "nemo", layer="aligned", top_percent=50)
    with pytest.raises(InputError, match="which has no words"):
        exported(labelled, "nemo", layer="features")


@pytest.mark.parametrize("format", FORMATS)
def test_an_export_packs_again_and_is_not_overwritten(corpus, tmp_path, format):
    out, options = tmp_path / "out", ["--layer", "words", "--unit", "word", "--threshold", "0.5"]
    with pytest.raises(SystemExit) as ended:
        main(["export", str(corpus.location), str(out), "--format", format, *options])
    assert not ended.value.code
    again = sstream.pack(out, tmp_path / "again", strict=True)
    assert [(u.text, u.seconds) for u in again] == [("Café, ab", 1.1), ("bed", 1.2), ("face", 3)]
    for other in set(FORMATS) - {format}:
        with pytest.raises(InputError, match="choose a new folder"):
            sstream.export(corpus, out, format=other)


@pytest.mark.parametrize("format", FORMATS)
def test_an_interrupted_export_leaves_no_manifest(corpus, tmp_path, monkeypatch, format):
    read = sstream.Corpus.audio

    def interrupted(self, shard, utterance):
        if utterance.id == "c":
            raise KeyboardInterrupt
        return read(self, shard, utterance)

    with monkeypatch.context() as patch:
        patch.setattr(sstream.Corpus, "audio", interrupted)
        with pytest.raises(KeyboardInterrupt):
            sstream.export(corpus, tmp_path / "out", format=format, layer="words")
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["audio"]
    sstream.export(corpus, tmp_path / "out", format=format, layer="words")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"format": "espnet"}, "there is no format"),
        ({"layer": None, "threshold": 0.5}, "name one with --layer"),
        ({"format": "ctm", "top_percent": 50}, "--top-percent is for .*lhotse, nemo, audiofolder, and not"),
        ({"format": "kaldi", "unit": "word"}, "--unit is for .*lhotse, nemo, audiofolder, and not"),
        ({"format": "kaldi", "top_percent": 0}, "lies above 0"),
        ({"unit": "frame"}, "sentence or word"),
        ({"top_percent": 101}, "from 0 to 100"),
        ({"threshold": float("nan")}, "from 0 to 1"),
        ({"confidence": "sound"}, "no sound confidence for each sentence. It has: word"),
        ({"top_percent": 0}, "the selection keeps nothing"),
        ({"out": "-"}, "name a folder"),
    ],
)
def test_bad_options_are_refused(corpus, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        sstream.export(corpus, **{"out": tmp_path / "out", "format": "nemo", "layer": "words"} | options)
    assert not list((tmp_path / "out").glob("*"))
