"""A corpus never keeps stale data in silence, and a source that was only moved packs nothing twice."""

import os
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import soundfile

import sstream
from shard_tools.errors import InputError
from shard_tools.packing import group as pack_group
from shard_tools.packing import source_audio
from shard_tools.packing.pack import PackSettings, listing_fingerprint
from shard_tools.storage import locate
from tests.support.corpora import contents, stored_files
from tests.support.media import sound_file
from tests.support.sources import read, write

RELEASED = Path(__file__).parents[1] / "released/182c345"
TABLE = "file,speaker,text\na.wav,ann,one\nb.wav,bob,two\n"
CUES = "1\n00:00:00,500 --> 00:00:01,500\nyes\n\n2\n00:00:02,000 --> 00:00:03,000\nno\n"


def noise(seed, seconds=0.5):
    return sound_file(np.random.default_rng(seed).uniform(-0.5, 0.5, int(8000 * seconds)), rate=8000)


def replace_unseen(file, data):
    """Change a file's content, and neither its size nor its modification time."""
    before = file.stat()
    assert len(data) == before.st_size
    file.write_bytes(data)
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


@pytest.fixture(autouse=True)
def trusted_stamps(monkeypatch, tmp_path):
    """Stamps vouch even for files that were written a moment ago, as they do for a user's older files."""
    monkeypatch.setattr(source_audio, "_CLOCK_STEP_NANOSECONDS", 0)
    monkeypatch.setenv("SSTREAM_CACHE", str(tmp_path / "cache"))


@pytest.fixture
def source(tmp_path):
    files = {"a.wav": noise(0), "b.wav": noise(1), "list.csv": TABLE, "talk.wav": noise(2, 5), "talk.srt": CUES}
    return write(tmp_path / "data", files)


@pytest.fixture(params=["with records", "without records"])
def packed(request, source, tmp_path):
    corpus = sstream.pack(source, tmp_path / "corpus")
    if request.param == "without records":
        shutil.rmtree(tmp_path / "corpus/packing")
    return corpus


@pytest.fixture
def reads(monkeypatch):
    """The files that are hashed."""
    files, digest = [], source_audio._digest_file.__wrapped__
    monkeypatch.setattr(source_audio, "_digest_file", lambda path, key: files.append(path.name) or digest(path, key))
    return files


CHANGES = {
    "audio": (lambda data: replace_unseen(data / "a.wav", noise(9)), "has a with other audio"),
    "audio under a cue": (lambda data: replace_unseen(data / "talk.wav", noise(9, 5)), "with other audio"),
    "audio that is now unusable": (lambda data: (data / "a.wav").write_text("lost"), "has a with other audio"),
    "speaker": (lambda data: edit(data / "list.csv", "ann", "amy"), "another speaker: ann, where the source has amy"),
    "text": (lambda data: edit(data / "list.csv", "one", "won"), 'other text: "one", where the source has "won"'),
    "end of a cue": (lambda data: edit(data / "talk.srt", "03,000", "03,200"), "with other times"),
    "end within an id's precision": (lambda data: edit(data / "talk.srt", "03,000", "03,004"), "with other times"),
    "moved cue": (
        lambda data: edit(data / "talk.srt", "02,000 --> 00:00:03", "04,000 --> 00:00:05"),
        "with other times",
    ),
    "name and text": (
        lambda data: ((data / "a.wav").rename(data / "c.wav"), edit(data / "list.csv", "a.wav,ann,one", "c.wav,ann,x")),
        "the speech of c as a, with other text",
    ),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_is_refused_with_its_cause_and_changes_the_fingerprint(source, packed, tmp_path, change):
    apply, cause = CHANGES[change]
    before, key = stored_files(tmp_path / "corpus"), listing_fingerprint(read(source), PackSettings())
    apply(source)
    for append in False, True:
        with pytest.raises(InputError, match=cause):
            sstream.pack(source, packed.location, append=append)
    assert stored_files(tmp_path / "corpus") == before
    assert listing_fingerprint(read(source), PackSettings()) != key


def test_a_moved_or_renamed_source_packs_nothing_twice(source, packed, tmp_path):
    key = listing_fingerprint(read(source), PackSettings())
    moved = shutil.copytree(source, tmp_path / "moved", copy_function=shutil.copy)
    shutil.rmtree(source)
    assert listing_fingerprint(read(moved), PackSettings()) == key
    assert sstream.pack(moved, packed.location) == packed
    for old, new in ("a.wav", "c.wav"), ("talk.wav", "chat.wav"), ("talk.srt", "chat.srt"):
        (moved / old).rename(moved / new)
    edit(moved / "list.csv", "a.wav", "c.wav")
    assert sstream.pack(moved, packed.location) == packed
    write(moved, {"d.wav": noise(3), "list.csv": (moved / "list.csv").read_text() + "d.wav,dan,four\n"})
    with pytest.raises(InputError, match=r"it lacks d\. Choose a new folder, or add --append"):
        sstream.pack(moved, packed.location)
    assert list(contents(sstream.pack(moved, packed.location, append=True))) == [*contents(packed), "d"]


def test_the_same_samples_in_another_format_are_no_change(source, packed):
    (source / "a.wav").write_bytes(sound_file(soundfile.read(source / "a.wav", dtype="int16")[0], "AIFF", rate=8000))
    assert sstream.pack(source, packed.location) == packed


def test_what_left_the_source_is_refused_by_a_repack_and_named_by_an_append(source, packed, capsys):
    (source / "b.wav").unlink()
    edit(source / "list.csv", "b.wav,bob,two\n", "")
    with pytest.raises(InputError, match="it has b, which the source does not list"):
        sstream.pack(source, packed.location)
    assert sstream.pack(source, packed.location, append=True) == packed
    assert "keeps 1 utterance that the source lacks: b" in capsys.readouterr().err


def test_more_segments_and_namesakes_with_other_ids_are_appended(source, packed, tmp_path):
    more = write(tmp_path / "more", {"a.wav": noise(5), "talk.wav": noise(2, 5)})
    write(more, {"list.csv": "id,file,start,end,text\nx,a.wav,0,0.5,one more\ny,talk.wav,4,5,yes\n"})
    assert list(contents(sstream.pack(more, packed.location, append=True))) == [*contents(packed), "x", "y"]


def test_a_rerun_reads_only_the_files_that_were_touched(source, packed, reads):
    sstream.pack(source, packed.location, append=True)
    listing_fingerprint(read(source), PackSettings())
    reads.clear()
    listing_fingerprint(read(source), PackSettings())
    (source / "b.wav").touch()
    for append in False, True, True, False:
        sstream.pack(source, packed.location, append=append)
    assert reads == ["b.wav", "b.wav"]


def test_a_recording_that_was_cut_is_compared_in_full(tmp_path):
    source = write(tmp_path / "data", {"long.wav": noise(0, 3)})
    corpus = sstream.pack(source, tmp_path / "corpus", max_seconds=1)
    (source / "long.wav").rename(source / "renamed.wav")
    assert sstream.pack(source, corpus.location, max_seconds=1, append=True) == corpus
    write(source, {"long.wav": noise(0, 4)})
    with pytest.raises(InputError, match="has long with other audio"):
        sstream.pack(source, corpus.location, max_seconds=1, append=True)


@pytest.mark.parametrize("name", ["speech.tar", "speech.tar.gz"])
def test_a_tar_may_grow_but_not_change(tmp_path, name):
    def pack(**seeds):
        write(tmp_path / "files", {f"{key}.wav": noise(seed) for key, seed in seeds.items()})
        with tarfile.open(tmp_path / name, "w:gz" if name.endswith("gz") else "w") as tar:
            for key in seeds:
                tar.add(tmp_path / f"files/{key}.wav", f"{key}.wav")
        return list(contents(sstream.pack(tmp_path / name, tmp_path / "corpus", append=True)))

    assert pack(b=1) == ["b"]
    assert pack(a=0, b=1) == ["b", "a"]
    with pytest.raises(InputError, match="has b with other audio"):
        pack(a=0, b=2)


def test_the_output_of_a_command_is_compared(source, tmp_path):
    kaldi = write(tmp_path / "kaldi", {"wav.scp": f"a cat {source / 'a.wav'} |\n"})
    corpus = sstream.pack(kaldi, tmp_path / "corpus", allow_pipes=True)
    assert sstream.pack(kaldi, corpus.location, allow_pipes=True) == corpus
    replace_unseen(source / "a.wav", noise(9))
    with pytest.raises(InputError, match="has a with other audio"):
        sstream.pack(kaldi, corpus.location, allow_pipes=True)


def test_a_skipped_file_that_was_mended_is_missed_by_a_repack(tmp_path):
    source = write(tmp_path / "data", {"a.wav": noise(0), "b.wav": bytes(len(noise(1)))})
    corpus = sstream.pack(source, tmp_path / "corpus")
    assert sstream.pack(source, corpus.location) == corpus
    replace_unseen(source / "b.wav", noise(1))
    with pytest.raises(InputError, match="it lacks b"):
        sstream.pack(source, corpus.location)


def test_a_half_finished_pack_keeps_only_the_shards_that_are_still_right(source, tmp_path, monkeypatch):
    sstream.pack(source, tmp_path / "corpus", shard_size=1)
    (tmp_path / "corpus/corpus.json").unlink()
    moved = source.rename(tmp_path / "moved")
    replace_unseen(moved / "b.wav", noise(9))
    write(moved, {"talk.srt": CUES.partition("\n\n")[0]})
    sstream.pack(moved, tmp_path / "fresh", shard_size=1)
    write_shard, written = pack_group.write_shard, []
    monkeypatch.setattr(pack_group, "write_shard", lambda *given: written.append(given[1]) or write_shard(*given))
    sstream.pack(moved, tmp_path / "corpus", shard_size=1)
    assert written == ["000001"]
    assert stored_files(tmp_path / "corpus") == stored_files(tmp_path / "fresh")


def test_an_object_that_changed_in_a_bucket_is_noticed(proxy, tmp_path):
    write(tmp_path / "s3/bucket/speech", {"a.wav": noise(0), "b.wav": noise(1)})
    corpus = sstream.pack("s3://bucket/speech", tmp_path / "corpus")
    key = listing_fingerprint(read("s3://bucket/speech"), PackSettings())
    proxy.ranges.clear()
    assert sstream.pack("s3://bucket/speech", corpus.location) == corpus
    assert not any(proxy.ranges), "the ETags show that nothing has changed"
    assert sstream.pack(tmp_path / "s3/bucket/speech", corpus.location, append=True) == corpus
    locate("s3://bucket/speech/b.wav").write(noise(9))
    assert listing_fingerprint(read("s3://bucket/speech"), PackSettings()) != key
    with pytest.raises(InputError, match="has b with other audio"):
        sstream.pack("s3://bucket/speech", corpus.location, append=True)


def test_a_released_corpus_takes_its_source_again_and_notices_a_change(tmp_path):
    source = shutil.copytree(RELEASED / "sources/tones", tmp_path / "source")
    corpus = sstream.Corpus(shutil.copytree(RELEASED / "tones", tmp_path / "corpus"))
    assert sstream.pack(source, corpus.location) == corpus
    file = next(iter(read(source))).audio.path
    samples, rate = soundfile.read(file)
    soundfile.write(file, -samples, rate)
    with pytest.raises(InputError, match="with other audio"):
        sstream.pack(source, corpus.location, append=True)
