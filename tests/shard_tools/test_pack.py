import json
import shutil
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
import soundfile
import webdataset

import sstream
from shard_tools.audio.waveform import read_waveform
from shard_tools.errors import InputError
from shard_tools.packing import group as pack_group
from tests.support.corpora import skipped, stored_files, tone, waveforms
from tests.support.tones import write_directory


def test_plain_webdataset_and_pyarrow_read_the_shards_whatever_the_ids(tmp_path):
    ids = ["sp0.9-a", "sp0.9-B", "a/b", ".a", "../x", "Žižka_01", "x" * 200, "<script>", "=SUM(A1)"]
    source = write_directory(tmp_path / "data", {key: ("s", f"said {key}", tone()) for key in ids})
    sstream.pack(source, tmp_path / "corpus", shard_size=4)
    shards = sorted(map(str, (tmp_path / "corpus/shards").glob("*.tar")))
    samples = list(webdataset.WebDataset(shards, shardshuffle=False))
    assert [json.loads(sample["json"])["id"] for sample in samples] == sorted(ids)
    assert read_waveform(samples[0]["flac"], 8000) == pytest.approx(tone(), abs=1e-4)
    index = pq.read_table([shard.replace(".tar", ".parquet") for shard in shards])
    assert index["text"].to_pylist() == [f"said {key}" for key in sorted(ids)]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["corpus", "data"]


@pytest.mark.parametrize(
    ("format", "subtype", "rate", "kept"),
    [
        ("WAV", "PCM_U8", 8000, False),
        ("WAV", "PCM_16", 44100, False),
        ("WAV", "PCM_24", 48000, False),
        ("WAV", "FLOAT", 16000, False),
        ("WAV", "ULAW", 8000, False),
        ("WAV", "ALAW", 8000, False),
        ("NIST", "PCM_16", 16000, False),
        ("FLAC", "PCM_16", 22050, True),
        ("OGG", "VORBIS", 16000, True),
        ("OGG", "OPUS", 48000, True),
        ("MP3", "MPEG_LAYER_III", 32000, True),
    ],
)
def test_audio_formats(tmp_path, format, subtype, rate, kept):
    file = tmp_path / "my é.AUDIO"
    soundfile.write(file, np.column_stack([tone(rate=rate)] * 2), rate, subtype, format=format)
    (tmp_path / "wav.scp").write_text("a my é.AUDIO\n")
    corpus = sstream.pack(tmp_path, tmp_path / "corpus")
    assert waveforms(corpus)["a"][500:7000] == pytest.approx(tone()[500:7000], abs=0.06)
    assert (corpus.audio(corpus.shards[0], next(iter(corpus))) == file.read_bytes()) == kept


def test_channels_are_mixed_or_chosen(tmp_path):
    soundfile.write(tmp_path / "a.flac", np.column_stack([0 * tone(), tone()]), 8000)
    (tmp_path / "wav.scp").write_text("a a.flac\n")
    assert waveforms(sstream.pack(tmp_path, tmp_path / "mixed"))["a"] == pytest.approx(tone() / 2, abs=1e-4)
    assert waveforms(sstream.pack(tmp_path, tmp_path / "one", channel=1))["a"] == pytest.approx(tone(), abs=1e-4)


def test_relative_paths_are_found(tmp_path, monkeypatch):
    for folder in "data/train", "work":
        (tmp_path / folder).mkdir(parents=True)
    for file in "data/train/a.wav", "data/b.wav", "work/c.wav":
        soundfile.write(tmp_path / file, tone(), 8000)
    (tmp_path / "data/train/wav.scp").write_text("a a.wav\nb b.wav\nc c.wav\n")
    monkeypatch.chdir(tmp_path / "work")
    assert len(sstream.pack("../data/train", "corpus", strict=True)) == 3


def test_segments_are_cut_clipped_or_listed(tmp_path):
    ramp = np.linspace(-0.9, 0.9, 24000)
    soundfile.write(tmp_path / "r.wav", ramp, 8000)
    (tmp_path / "wav.scp").write_text("r r.wav\n")
    (tmp_path / "segments").write_text("a r 0.5 1,5\nb r 2 3.1\nc r 2 9\nd other 0 1\ne r 2.5 -1\n")
    (tmp_path / "text").write_text("a hello\nz lost\n")
    corpus = sstream.pack(tmp_path, tmp_path / "corpus")
    found = [(u.id, u.speaker, u.start, u.seconds, u.text) for u in corpus]
    assert found == [("a", "r", 0.5, 1, "hello"), ("b", "r", 2, 1, None), ("e", "r", 2.5, 0.5, None)]
    assert waveforms(corpus)["a"] == pytest.approx(ramp[4000:12000], abs=1e-4)
    assert skipped(corpus).keys() == {"c", "d", "z"}


def test_bad_audio_is_listed_or_refused(tmp_path):
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, 80000)
    for name in "good.wav", "cut.wav", "cut.flac", "cut.ogg", "huge.flac":
        soundfile.write(tmp_path / name, noise, 8000)
        if name.startswith("cut"):
            (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[: (tmp_path / name).stat().st_size // 2])
    huge = bytearray((tmp_path / "huge.flac").read_bytes())
    huge[22:26] = b"\xff" * 4  # the count of samples
    (tmp_path / "huge.flac").write_bytes(huge)
    (tmp_path / "empty.wav").touch()
    (tmp_path / "prose.wav").write_text("not audio at all")
    bad = ["cut.wav", "cut.flac", "cut.ogg", "huge.flac", "empty.wav", "prose.wav", "missing.wav"]
    (tmp_path / "wav.scp").write_text("".join(f"{name} {name}\n" for name in ["good.wav", *bad]))
    corpus = sstream.pack(tmp_path, tmp_path / "corpus")
    assert [utterance.id for utterance in corpus] == ["good.wav"]
    assert skipped(corpus).keys() == set(bad)
    assert "past the limit" in skipped(corpus)["huge.flac"]
    with pytest.raises(InputError, match="--strict"):
        sstream.pack(tmp_path, tmp_path / "strict", strict=True)
    (tmp_path / "good.wav").unlink()
    with pytest.raises(InputError, match="no usable audio"):
        sstream.pack(tmp_path, tmp_path / "nothing")


def test_commands_run_only_when_allowed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("a.wav", tone(), 8000)
    Path("wav.scp").write_text("a touch ran; cat a.wav |\nb (cat a.wav; exit 3) | cat |\n")
    with pytest.raises(InputError, match="--allow-pipes"):
        sstream.pack(".", "corpus")
    assert not Path("ran").exists()
    corpus = sstream.pack(".", "corpus", allow_pipes=True)
    assert list(waveforms(corpus)) == ["a"]
    assert "status 3" in skipped(corpus)["b"]


def test_packing_is_reproducible_and_resumes(tone_data, tmp_path, monkeypatch):
    sstream.pack(tone_data / "test", tmp_path / "whole", shard_size=4)
    write_shard, written = pack_group.write_shard, []

    def fail_once(location, name, clips):
        written.append(name)
        if name == "000002" and written.count(name) == 1:
            raise KeyboardInterrupt
        return write_shard(location, name, clips)

    monkeypatch.setattr(pack_group, "write_shard", fail_once)
    with pytest.raises(KeyboardInterrupt):
        sstream.pack(tone_data / "test", tmp_path / "resumed", shard_size=4)
    sstream.pack(tone_data / "test", tmp_path / "resumed", shard_size=4)
    assert sorted(written) == ["000000", "000001", "000002", "000002"]
    assert stored_files(tmp_path / "resumed") == stored_files(tmp_path / "whole")


def test_a_corpus_is_never_overwritten_by_another(tone_data, tmp_path):
    source = shutil.copytree(tone_data / "dev", tmp_path / "data")
    sstream.pack(source, tmp_path / "corpus")
    before = stored_files(tmp_path / "corpus")
    (source / "text").write_text("dev000 changed\n")
    with pytest.raises(InputError, match="already holds a corpus"):
        sstream.pack(source, tmp_path / "corpus")
    assert stored_files(tmp_path / "corpus") == before


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("wav.scp", "a\n", r"wav.scp, line 1: expected an id and then"),
        ("utt2spk", "a s\nb\n", r"utt2spk, line 2: expected"),
        ("segments", "u a 0 one\n", r"segments, line 1: expected"),
        ("segments", "", "segments is empty"),
        ("segments", "u a 2 1\n", r"segments, line 1: a segment cannot"),
    ],
)
def test_malformed_lines_are_named_before_anything_is_written(tmp_path, name, content, message):
    (tmp_path / "wav.scp").write_text("a a.wav\n")
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=message):
        sstream.pack(tmp_path, tmp_path / "corpus")
    assert not (tmp_path / "corpus").exists()
