"""Appending to a corpus, taking subsets of it, and exporting it."""

import errno
import os
import shutil

import numpy as np
import pytest
import soundfile

import sstream
from shard_tools.errors import InputError
from sstream.steps.decode import DecodeJob
from tests.support.corpora import contents, skipped, stored_files, tone, waveforms

HERE = sstream.Cluster(0)


def test_after_an_append_only_the_new_shards_are_decoded(tone_data, tone_model, tone_corpus, monkeypatch):
    sstream.decode(tone_model, tone_corpus, layer="decoded", cluster=HERE)
    grown = sstream.pack(tone_data / "dev", tone_corpus.location, append=True)
    assert grown.shards[:3] == tone_corpus.shards
    rows, decoded = DecodeJob.rows, []
    monkeypatch.setattr(
        DecodeJob, "rows", lambda job, shard, *others: decoded.append(shard) or rows(job, shard, *others)
    )
    sstream.decode(tone_model, grown.location, layer="decoded", cluster=HERE)
    assert decoded == list(grown.shards[3:])
    assert sstream.score(grown.location, layer="decoded").utterances == 20
    assert sstream.pack(tone_data / "dev", grown.location, append=True) == grown
    assert sstream.pack(tone_data / "test", grown.location, shard_size=4) == grown


def test_a_growing_folder_is_appended_and_a_clash_is_refused(tmp_path):
    for folder in "a", "b":
        (tmp_path / folder).mkdir()
        soundfile.write(tmp_path / folder / "one.wav", tone(3) * (1 if folder == "a" else -1), 8000)
    (tmp_path / "a/two.wav").write_text("still uploading")
    before = sstream.pack(tmp_path / "a", tmp_path / "corpus", max_seconds=2)
    assert list(skipped(before)) == ["two"]
    soundfile.write(tmp_path / "a/two.wav", tone(), 8000)
    grown = sstream.pack(tmp_path / "a", tmp_path / "corpus", max_seconds=2, append=True)
    assert list(contents(grown)) == [*contents(before), "two"]
    assert not (tmp_path / "corpus/skipped.json").exists()
    with pytest.raises(InputError, match="already has one with other audio"):
        sstream.pack(tmp_path / "b", tmp_path / "corpus", append=True)
    assert sstream.Corpus.open(tmp_path / "corpus") == grown


def test_ray_packs_the_same_shards(tone_data, tone_corpus, tmp_path):
    with sstream.Cluster(2) as cluster:
        sstream.pack(tone_data / "test", tmp_path / "on ray", shard_size=4, cluster=cluster)
    assert stored_files(tmp_path / "on ray") == stored_files(tmp_path / "corpus")


def test_a_full_disk_leaves_nothing_that_blocks_the_next_run(tone_data, tone_corpus, tmp_path, monkeypatch):
    def sync(descriptor, left=iter(range(5))):  # noqa: B008
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        with pytest.raises(InputError, match="cannot be written: No space left"):
            sstream.pack(tone_data / "test", tmp_path / "full", shard_size=4)
    assert not list((tmp_path / "full").rglob("*.draft"))
    with pytest.raises(InputError, match="only partly packed"):
        sstream.Stream(tmp_path / "full")
    sstream.pack(tone_data / "test", tmp_path / "full", shard_size=4)
    assert stored_files(tmp_path / "full") == stored_files(tmp_path / "corpus")


def test_subsets_copy_nothing_and_move_with_their_parent(tone_corpus, tmp_path):
    wanted = [u for u in tone_corpus if u.speaker == "test-s1" and u.seconds >= 1]
    assert 1 < len(wanted) < 6
    speaker = sstream.subset(tone_corpus, tmp_path / "speaker", speakers=["test-s1"])
    assert list(sstream.subset(speaker, tmp_path / "long", min_seconds=1)) == wanted
    assert [path.name for path in (tmp_path / "long").iterdir()] == ["corpus.json"]
    sound = waveforms(tone_corpus)[wanted[0].id]
    for name in "corpus", "long":
        shutil.move(tmp_path / name, tmp_path / "moved" / name)
    assert np.array_equal(waveforms(sstream.Corpus.open(tmp_path / "moved/long"))[wanted[0].id], sound)
    with pytest.raises(InputError, match="no utterance"):
        sstream.subset(tmp_path / "moved/corpus", tmp_path / "none", ids=[])


def test_a_subset_reads_its_parents_layers_and_writes_its_own(labelled, tone_model, tmp_path):
    rows = list(sstream.Layer.open(labelled, "decoded").rows("id", "words"))[1::3]
    part = sstream.subset(labelled, tmp_path / "part", ids=[row["id"] for row in rows])
    assert list(sstream.Layer.open(part, "decoded").rows("id", "words")) == rows
    stream = sstream.Stream(part, layer="aligned", features="features")
    assert sorted(key for batch in stream for key in batch.ids) == [row["id"] for row in rows]
    own = sstream.decode(tone_model, part, layer="decoded", beam=12, cluster=HERE)
    assert own.location == part.location / "layers/decoded"
    assert [row["id"] for row in own.rows("id")] == [row["id"] for row in rows]
    with pytest.raises(InputError, match="made with subset = None"):
        sstream.decode(tone_model, part, layer=labelled.location / "layers/decoded", cluster=HERE)


@pytest.mark.parametrize("format", ["kaldi", "lhotse"])
def test_an_export_packs_back_to_the_same_corpus(tone_corpus, tmp_path, format):
    sstream.export(tone_corpus, tmp_path / "out", format=format)
    again = sstream.pack(tmp_path / "out", tmp_path / "again", strict=True)
    assert contents(again) == contents(tone_corpus)
    assert all(map(np.array_equal, waveforms(again).values(), waveforms(tone_corpus).values()))


def test_lhotse_loads_both_exports(labelled, tmp_path):
    lhotse = pytest.importorskip("lhotse")
    sstream.export(labelled, tmp_path / "kaldi", format="kaldi")
    sstream.export(labelled, tmp_path / "lhotse", format="lhotse")
    pair = [lhotse.load_manifest(tmp_path / f"lhotse/{kind}.jsonl.gz") for kind in ("recordings", "supervisions")]
    for recordings, supervisions, *_ in pair, lhotse.load_kaldi_data_dir(tmp_path / "kaldi", 8000):
        lhotse.validate_recordings_and_supervisions(recordings, supervisions)
        assert {s.id: (s.speaker, s.text) for s in supervisions} == {u.id: (u.speaker, u.text) for u in labelled}
    cuts, sounds = lhotse.CutSet.from_file(tmp_path / "lhotse/cuts.jsonl.gz"), waveforms(labelled)
    assert [np.array_equal(cut.load_audio()[0], sounds[cut.id]) for cut in cuts] == [True] * 32
