import io
import json
import tarfile

import pytest

from shard_tools.errors import InputError
from tests.support.sources import notes, read, wav, write, xlsx


def tar_of(name):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as tar:
        member = tarfile.TarInfo(name)
        member.size = len(wav())
        tar.addfile(member, io.BytesIO(wav()))
    return buffer.getvalue()


def splits(listing):
    return {entry.id: listing.split_of(entry) for entry in listing}


AUDIO = {"clips/a.wav": None, "clips/b.wav": None}
CLIPS = "client_id\tpath\tsentence\n"
SOURCES = {
    "folders": {"train/a.wav": None, "test/b.wav": None},
    "librispeech": {"LibriSpeech/train-clean-100/1/a.flac": None, "LibriSpeech/test-clean/2/b.flac": None},
    "timit": {"TRAIN/DR1/a.WAV": None, "TEST/DR1/b.WAV": None},
    "the last name counts": {"test_data/cv-valid-train/a.wav": None, "test_data/cv-valid-test/b.wav": None},
    "tables": AUDIO | {"train.csv": "path,text\na.wav,one", "test.tsv": "path\ttext\nb.wav\ttwo"},
    "a table without text": AUDIO | {"train.csv": "path,text\na.wav,one", "test.csv": "path\nb.wav"},
    "tables beside one of everything": AUDIO
    | {"train.csv": "path,text\na.wav,1", "test.csv": "path,text\nb.wav,2", "all.csv": "path,text\na.wav,1\nb.wav,2"},
    "a column": AUDIO | {"all.csv": "path,text,Split\na.wav,one,training\nb.wav,two,TEST"},
    "a column without a header": AUDIO | {"all.csv": "a.wav,train,good day\nb.wav,test,good night"},
    "sheets": AUDIO
    | {"all.xlsx": xlsx({"Train": [["path", "text"], ["a.wav", "x"]], "Test set": [["path", "text"], ["b.wav", "y"]]})},
    "json": AUDIO | {"all.json": json.dumps({"train": [{"path": "a.wav", "text": "x"}], "test": [{"path": "b.wav"}]})},
    "lists": AUDIO | {"train/text": "a one", "test/text": "b two"},
    "tars": {"train-000.tar": tar_of("a.wav"), "test/000.tar": tar_of("b.wav")},
    "common voice": AUDIO
    | {
        "validated.tsv": CLIPS + "x\ta.wav\tone\ny\tb.wav\ttwo",
        "train.tsv": CLIPS + "x\ta.wav\tone",
        "test.tsv": CLIPS + "y\tb.wav\ttwo",
    },
}


@pytest.mark.parametrize("name", SOURCES)
def test_each_entry_knows_its_split_and_the_mixture_is_noted(tmp_path, name):
    listing = read(write(tmp_path, SOURCES[name]))
    assert splits(listing) == {"a": "train", "b": "test"}
    assert "1 in train, 1 in test" in notes(listing)
    part = listing.filter(lambda entry: entry.id == "b")
    assert (splits(part), part.note_on_splits()) == ({"b": "test"}, None)


def test_names_that_are_no_splits(tmp_path):
    audio = dict.fromkeys(["test.wav", "train.wav", "contest/a.wav", "driving test/b.wav", "Valerie/c.wav"])
    listing = read(write(tmp_path / "dev", audio | {"test.txt": "a test"}))
    assert (set(splits(listing).values()), listing.notes) == ({None}, [])


def test_a_table_overrules_the_folders_of_its_audio(tmp_path):
    write(tmp_path, {"train/a.wav": None, "test/b.wav": None, "valid.csv": "path\ntrain/a.wav\ntest/b.wav"})
    assert splits(read(tmp_path / "valid.csv")) == {"a": "dev", "b": "dev"}


def test_an_utterance_in_two_splits_is_refused(tmp_path):
    write(tmp_path, {"a.wav": None, "train.csv": "path,text\na.wav,one", "test.csv": "path,text\na.wav,one"})
    with pytest.raises(InputError, match=r"test\.csv, line 2: .* already in .*train\.csv"):
        read(tmp_path)
