"""Each side of a call is its own speech, from packing to export and scoring."""

import json
import shutil

import numpy as np
import pytest
import soundfile

import sstream
from shard_tools.errors import InputError
from sstream.cli.main import main
from tests.support.corpora import skipped, tone, waveforms
from tests.support.media import sound_file

SIDES = [tone(2), np.linspace(-0.5, 0.5, 16000)]
CTM = "call {0} 0.100 0.400 hello 0.9000\ncall {0} 0.600 0.200 there 0.8000\ncall {1} 0.300 0.400 hi 0.7000\n"


def write(folder, **files):
    folder.mkdir(exist_ok=True)
    soundfile.write(folder / "call.wav", np.column_stack(SIDES), 8000)
    for number, side in enumerate(SIDES):
        soundfile.write(folder / f"{number}.wav", side, 8000)
    for name, content in ({"scp": "call call.wav\n"} | files).items():
        (folder / ("wav.scp" if name == "scp" else name)).write_text(content)
    return folder


def places(corpus):
    return [(u.id, u.speaker, u.recording, u.channel) for u in corpus]


def assert_sides(corpus, *numbers):
    for waveform, number in zip(waveforms(corpus).values(), numbers, strict=True):
        assert np.abs(waveform - SIDES[number]).max() < 1e-4


@pytest.fixture
def call(tmp_path):
    source = write(tmp_path / "data", segments="a call 0 2 0\nb call 0 2 1\n", text="a hello there\nb hi\n")
    return sstream.pack(source, tmp_path / "corpus")


@pytest.mark.parametrize(
    "files",
    [
        {"segments": "a call 0 2 0\nb call 0 2 1\n"},
        {"segments": "a call 0 2 A\nb call 0 -1 b\n"},
        {"scp": "call-A call.wav\ncall-B call.wav\n", "reco2file_and_channel": "call-A call A\ncall-B call B\n"},
        {"scp": "call-A 0.wav\ncall-B 1.wav\n", "reco2file_and_channel": "call-A call 1\ncall-B call 2\n"},
        {"scp": "call-A call.wav\ncall-B call.wav\n", "reco2file_and_channel": "call-A call 0\ncall-B call 1\n"},
    ],
)
def test_kaldi_names_channels_in_two_ways(tmp_path, files):
    source = write(tmp_path / "data", **{"segments": "a call-A 0 2\nb call-B 0 2\n"} | files)
    corpus = sstream.pack(source, tmp_path / "corpus", strict=True)
    assert places(corpus) == [("a", "call-A", "call", 0), ("b", "call-B", "call", 1)]
    assert_sides(corpus, 0, 1)


@pytest.mark.parametrize(
    ("name", "content"),
    [("segments", "a call 0 1 both\n"), ("reco2file_and_channel", "call A\n"), ("reco2file_and_channel", "call c ?\n")],
)
def test_a_faulty_channel_is_named(tmp_path, name, content):
    with pytest.raises(InputError, match=f"{name}, line 1: expected"):
        sstream.pack(write(tmp_path, **{name: content}), tmp_path / "corpus")


def test_audio_in_a_kaldi_archive(tmp_path):
    wav, flac = sound_file(SIDES[0], rate=8000), sound_file(SIDES[1], "FLAC", rate=8000)
    (tmp_path / "wav.ark").write_bytes(
        b"a " + wav + b"b AUDIO\x03" + len(flac).to_bytes(3, "little") + flac + b"c " + wav[:9000]
    )
    offsets = {"a": 2, "b": len(wav) + 4, "c": len(wav) + len(flac) + 15, "d": 7, "e": 10**9}
    (tmp_path / "wav.scp").write_text("".join(f"{key} wav.ark:{offset}\n" for key, offset in offsets.items()))
    corpus = sstream.pack(tmp_path, tmp_path / "corpus")
    assert_sides(corpus, 0, 1)
    assert "cut short" in skipped(corpus)["c"]
    assert all("no audio file starts at" in skipped(corpus)[key] for key in "de")


def test_every_channel_becomes_a_speaker(tmp_path, capsys):
    source = write(tmp_path / "data", scp="call call.wav\nmono 0.wav\nsaid call.wav\n", text="said hello\n")
    main_arguments = ["pack", str(source), str(tmp_path / "corpus"), "--split-channels"]
    with pytest.raises(SystemExit, match="0"):
        main(main_arguments)
    corpus = sstream.Corpus.open(tmp_path / "corpus")
    sides = [("call-A", "call-A", "call", 0), ("call-B", "call-B", "call", 1)]
    assert places(corpus) == [*sides, ("mono", "mono", "mono", None), ("said", "said", "said", None)]
    assert "so the channels are mixed: said" in capsys.readouterr().err
    assert sstream.pack(source, corpus.location, split_channels=True, append=True) == corpus
    with pytest.raises(InputError, match="other files or settings"):
        sstream.pack(source, corpus.location)


@pytest.mark.parametrize("second", [{"channel": 1}, {"split_channels": True}])
@pytest.mark.parametrize("max_seconds", [None, 1])
def test_the_other_channel_is_appended_once(tmp_path, second, max_seconds):
    source = write(tmp_path / "data", scp="call call.wav\nmono 0.wav\n")
    sstream.pack(source, tmp_path / "corpus", channel=0, max_seconds=max_seconds)
    corpus = sstream.pack(source, tmp_path / "corpus", append=True, max_seconds=max_seconds, **second)
    seconds = {(u.speaker, u.channel): sum(v.seconds for v in corpus if v.speaker == u.speaker) for u in corpus}
    assert seconds == pytest.approx({("call", 0): 2, ("mono", None): 2, ("call-B", 1): 2})
    assert len({u.id for u in corpus}) == len(corpus)
    if max_seconds is None:
        assert_sides(corpus, 0, 0, 1)
    for again in {"channel": 0}, {"channel": 1}, {"split_channels": True}, {}:
        assert sstream.pack(source, corpus.location, append=True, **again) == corpus


def test_a_channel_that_the_first_release_did_not_record_is_told_by_its_samples(tmp_path):
    corpus = sstream.pack(write(tmp_path / "data", scp="call 1.wav\n"), tmp_path / "corpus")
    shutil.rmtree(tmp_path / "corpus/packing")
    source = write(tmp_path / "data")
    assert sstream.pack(source, corpus.location, append=True, channel=1) == corpus
    assert_sides(sstream.pack(source, corpus.location, append=True, channel=0), 1, 0)


@pytest.mark.parametrize("labels", ["12", "AB", "ab", "01", "LR"])
def test_a_two_sided_ctm_scores_no_errors_and_exports_as_it_came(call, tmp_path, labels):
    (tmp_path / "ctm").write_text(CTM.format(*labels))
    sstream.import_ctm(call, tmp_path / "ctm", layer="words")
    assert sstream.score(call, layer="words").wer == 0
    sstream.export(call, tmp_path / "again", layer="words", format="ctm")
    assert (tmp_path / "again").read_text() == CTM.format(1, 2)


def test_a_ctm_may_name_each_side_as_a_recording(call, tmp_path):
    (tmp_path / "ctm").write_text(CTM.replace("call {0}", "call-A 1").replace("call {1}", "call_2 1"))
    sstream.import_ctm(call, tmp_path / "ctm", layer="words")
    assert sstream.score(call, layer="words").wer == 0
    (tmp_path / "ctm").write_text(CTM.format(1, "both"))
    with pytest.raises(InputError, match="line 3: call has several channels"):
        sstream.import_ctm(call, tmp_path / "ctm", layer="other")


@pytest.mark.parametrize("ctm", [CTM.format(1, 2), "call 1 0.3 0.4 hi\n"])
def test_a_corpus_of_one_side_gets_that_sides_words(tmp_path, ctm):
    corpus = sstream.pack(write(tmp_path, ctm=ctm), tmp_path / "corpus", channel=1)
    assert [row["words"] for row in sstream.import_ctm(corpus, tmp_path / "ctm", layer="w").rows("words")] == [["hi"]]


@pytest.mark.parametrize("format", ["kaldi", "lhotse"])
def test_exports_keep_the_channel(call, tmp_path, format):
    sstream.export(call, tmp_path / "out", format=format)
    again = sstream.pack(tmp_path / "out", tmp_path / "again", strict=True)
    assert [(u.id, u.speaker, u.channel or 0) for u in again] == [("a", "call-A", 0), ("b", "call-B", 1)]
    assert_sides(again, 0, 1)


def test_lhotse_loads_the_export_and_its_file_for_each_side_is_read(call, tmp_path):
    lhotse = pytest.importorskip("lhotse")
    sstream.export(call, tmp_path / "out", format="lhotse")
    cuts = lhotse.CutSet.from_file(tmp_path / "out/cuts.jsonl.gz").to_eager()
    lhotse.validate(cuts, read_data=True)
    assert np.abs(cuts["b"].load_audio()[0] - SIDES[1]).max() < 1e-4
    sources = [lhotse.AudioSource("file", [n], str(tmp_path / f"data/{n}.wav")) for n in (0, 1)]
    lhotse.RecordingSet([lhotse.Recording("call", sources, 8000, 16000, 2.0)]).to_file(tmp_path / "recordings.jsonl")
    corpus = sstream.pack(tmp_path / "recordings.jsonl", tmp_path / "sides", strict=True)
    assert places(corpus) == [("call-A", "call-A", "call", 0), ("call-B", "call-B", "call", 1)]
    assert_sides(corpus, 0, 1)


@pytest.mark.parametrize("columns", [["text"], ["text=a", "text=b"]])
def test_a_faulty_column_option_is_refused(columns):
    with pytest.raises(SystemExit, match="--column"):
        main(["pack", "source", "corpus", *(f"--column={column}" for column in columns)])


@pytest.mark.parametrize(("options", "version"), [({}, 1), ({"split_channels": True}, 2)])
def test_only_a_corpus_with_channels_needs_the_newer_format(tmp_path, options, version):
    (tmp_path / "audio").mkdir()
    soundfile.write(tmp_path / "audio/call.wav", np.random.default_rng(0).normal(0, 0.1, (8000, 2)), 8000)
    corpus = sstream.pack(tmp_path / "audio", tmp_path / "corpus", **options)
    manifest = json.loads((tmp_path / "corpus/corpus.json").read_text())
    assert (manifest["version"], "has_channels" in manifest["shards"][0]) == (version, version == 2)
    assert sstream.Corpus.open(tmp_path / "corpus") == corpus
