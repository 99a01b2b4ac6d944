import gzip
import tarfile

import pytest

import sstream
from shard_tools.errors import InputError
from tests.support.corpora import contents
from tests.support.sources import notes, read, texts, write

TREES = {
    "hugging face splits": (
        {
            "train/metadata.csv": "file_name,transcription\n1.wav,one",
            "test/metadata.jsonl": '{"file_name": "x/1.wav", "text": "two"}',
        },
        {"train/1.wav": "one", "test/x/1.wav": "two", "train/2.wav": None},
    ),
    "twin trees with the same names": (
        {"txt/a/1.txt": "one", "txt/b/1.txt": "two"},
        {"wav/a/1.wav": "one", "wav/b/1.wav": "two", "wav/c/1.wav": None},
    ),
    "twin folders for each speaker": (
        {"a/txt/1.txt": "one", "b/txt/2.txt": "two"},
        {"a/wav/1.wav": "one", "b/wav/1.wav": None, "b/wav/2.wav": "two"},
    ),
    "two microphones": (
        {"txt/p1/p1_1.txt": "one"},
        {"wav48/p1/p1_1_mic1.flac": "one", "wav48/p1/p1_1_mic2.flac": "one"},
    ),
    "flat text for nested audio": ({"text/1.lab": "one"}, {"audio/a/1.wav": "one", "audio/a/2.wav": None}),
    "a sidecar in one of two folders": ({"a/1.txt": "one"}, {"a/1.wav": "one", "b/1.wav": None}),
    "a list in each folder": (
        {"a/text": "1 one", "b/text.gz": gzip.compress(b"1.wav two")},
        {"a/1.wav": "one", "b/clips/1.wav": "two", "c/1.wav": None},
    ),
    "a list of paths": ({"transcripts.txt": "a/1 one\nb/1.wav two"}, {"a/1.wav": "one", "b/1.wav": "two"}),
    "a list under another name": (
        {"transcript/all_v0.8.txt": "u1 good day\nu2 good night", "speakers.txt": "u1 ana lima\nu2 ben okri"},
        {"wav/s1/u1.wav": "good day", "wav/s2/u2.wav": "good night"},
    ),
    "a table named like a list": (
        {"transcripts.txt": "1.wav|one two\n2.wav|three"},
        {"1.wav": "one two", "2.wav": "three"},
    ),
    "a table of bare names": (
        {"index.tsv": "u1\ts1\tgood day\nu2\ts1\tgood night"},
        {"x/u1.flac": "good day", "y/u2.flac": "good night"},
    ),
    "a table beside the audio's folder": ({"lists/all.csv": "path,text\nsound/1.wav,one"}, {"sound/1.wav": "one"}),
    "tables without text": (
        {"1.txt": "one", "list.csv": "path,speaker\n1.wav,ana", "x/sizes.csv": "file,size\n2.wav,9", "x/2.txt": "two"},
        {"1.wav": "one", "x/2.wav": "two"},
    ),
    "other spellings of the name": (
        {
            "a.wav.txt": "one",
            "B.TXT": "two",
            "c.original.txt": "3",
            "c.normalized.txt": "3",
            "d.json": '{"text": "four"}',
        },
        {"a.wav": "one", "b.wav": "two", "c.wav": "3", "d.wav": "four"},
    ),
    "other files that must not get in the way": (
        {"1.lab": "one", "1.TextGrid": "ooBinaryFile", "about.json": '{\n"sources": ["radio"]\n}'},
        {"1.wav": "one"},
    ),
    "a table of numbered people": (
        {"1.txt": "one", "people.csv": "id,story\n1,born in the north\n2,lives by the sea"},
        {"1.wav": "one", "2.wav": None},
    ),
    "audio without an extension": ({"memo.txt": "one"}, {"memo": "one", "call.dat": None}),
}


@pytest.mark.parametrize("name", TREES)
def test_text_is_attached_to_the_right_audio(tmp_path, name):
    files, expected = TREES[name]
    folder = write(tmp_path, files | dict.fromkeys(expected)) / ".." / tmp_path.name
    listing = read(folder)
    assert texts(listing, folder) == expected
    assert not listing.skipped


@pytest.mark.parametrize(
    ("files", "audio", "reason"),
    [
        ({"a/text": "1 one"}, ["a/2.wav", "b/1.wav"], "has text but no audio"),
        ({"a/1.txt": "one"}, ["a/2.wav", "b/1.wav"], "no audio file of the same name"),
        ({"txt/a/1.txt": "one"}, ["wav/a/2.wav", "wav/b/1.wav"], "no audio file of the same name"),
        ({"a/txt/1.txt": "one"}, ["a/wav/2.wav", "b/wav/1.wav"], "no audio file of the same name"),
        ({"text": "1 one"}, ["a/1.wav", "b/1.wav"], "attached to neither"),
        ({"txt/1.txt": "one"}, ["a/1.wav", "b/1.wav"], "attached to neither"),
    ],
)
def test_text_never_goes_to_a_namesake_elsewhere(tmp_path, files, audio, reason):
    listing = read(write(tmp_path, files | dict.fromkeys(audio)))
    assert texts(listing, tmp_path) == dict.fromkeys(audio)
    assert [reason in entry.reason for entry in listing.skipped] == [True]


def test_a_table_does_not_take_audio_from_the_folder_above(tmp_path):
    write(tmp_path, {"a/metadata.csv": "file_name,text\n1.wav,one\n2.wav,two", "a/1.wav": None, "2.wav": None})
    assert texts(read(tmp_path), tmp_path) == {"a/1.wav": "one", "a/2.wav": "two", "2.wav": None}


def test_a_faulty_manifest_in_a_folder_is_an_error_and_another_faulty_file_is_not(tmp_path):
    write(tmp_path, {"1.wav": None, "budget.xlsx": "?", "x/people.csv": "name\nŽofie".encode("cp1250"), "a.json": "{"})
    assert "budget.xlsx is not used" in notes(read(tmp_path))
    with pytest.raises(InputError, match="line 2: not valid JSON"):
        read(write(tmp_path, {"list.jsonl": '{"path": "1.wav"}\n{'}))


def test_unused_files_are_counted_by_kind(tmp_path):
    unused = {"a.pdf": "", "x/b.PDF": "", "README.txt": "Read me", "Makefile": "", "1.mkv": "", "1.srt": ""}
    listing = read(write(tmp_path, unused | {"1.wav": None, "1.txt": "one"}))
    assert notes(listing) == (
        "Files not used: 2 .pdf (a.pdf, ...), 1 .mkv (1.mkv), 1 .srt (1.srt), "
        "1 without an extension (Makefile), 1 .txt (README.txt)."
    )


def test_vctk_has_its_speakers_in_its_paths(tmp_path):
    assert [entry.speaker for entry in read(write(tmp_path, {"wav48/p225/p225_001.wav": None}))] == ["p225"]


@pytest.mark.parametrize("named", ["cv", "cv/en", "cv.tar.gz"])
def test_common_voice_as_downloaded(tmp_path, named):
    header = "client_id\tpath\tsentence_id\tsentence\tup_votes\n"
    rows = ['c1\t1.mp3\tf0\t"Well, yes.\t2\n', 'c1\t2.mp3\tf1\t"No."\t2\n', "c2\t3.mp3\tf2\tMaybe.\t0\n"]
    tables = {
        "validated": rows[:2],
        "train": rows[:1],
        "dev": rows[1:2],
        "test": [],
        "invalidated": rows[2:],
        "other": [],
    }
    files = {f"{name}.tsv": header + "".join(lines) for name, lines in tables.items()}
    files |= {"clip_durations.tsv": "clip\tduration[ms]\n1.mp3\t250\n", "reported.tsv": "sentence\treason\n"}
    write(tmp_path / "cv/en", files | {f"clips/{n}.mp3": None for n in (1, 2, 3, 4)})
    with tarfile.open(tmp_path / "cv.tar.gz", "w:gz") as tar:
        tar.add(tmp_path / "cv", "cv")
    assert contents(sstream.pack(tmp_path / named, tmp_path / "corpus", strict=True)) == {
        "1": ("c1", '"Well, yes.', 0.25),
        "2": ("c1", '"No."', 0.25),
        "3": ("c2", None, 0.25),
        "4": ("4", None, 0.25),
    }
    assert "Files not used: 2 .tsv" in notes(read(tmp_path / named))
