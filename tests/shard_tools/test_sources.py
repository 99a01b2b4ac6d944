import gzip
import io
import json
import pickle
import tarfile
import unicodedata

import numpy as np
import pytest
import soundfile
import webdataset

import sstream
from shard_tools.audio.matrices import decode_matrix
from shard_tools.errors import InputError
from tests.support.corpora import contents, skipped, tone, waveforms
from tests.support.sources import read, write

EXPECTED = {"a": ("Žofie", "hello, world", 1), "b": ("b", None, 0.5)}
CSV = 'path,text,speaker\nclips/a.wav,"hello, world",Žofie\nclips/b.FLAC,,\n'
JSONL = (
    '{"audio_filepath": "clips/a.wav", "duration": 1.0, "text": "hello, world", "speaker": "Žofie"}\n'
    '{"audio_filepath": "clips/b.FLAC", "duration": 0.5}\n'
)


@pytest.fixture
def data(tmp_path):
    (tmp_path / "data/clips").mkdir(parents=True)
    soundfile.write(tmp_path / "data/clips/a.wav", tone(), 8000)
    soundfile.write(tmp_path / "data/clips/b.FLAC", tone(0.5), 8000)
    return tmp_path / "data"


def pack(source, **options):
    return sstream.pack(source, next(p for p in source.parents if (p / "data").is_dir()) / "corpus", **options)


def pack_text(data, name, text, **options):
    (data / name).write_text(text)
    return pack(data / name, **options)


SAVINGS = {
    "clean": lambda text: text.encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "crlf, blank lines, trailing spaces": lambda text: text.replace("\n", " \r\n\r\n").encode(),
    "decomposed": lambda text: unicodedata.normalize("NFD", text).encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.parametrize("saving", SAVINGS)
@pytest.mark.parametrize(("name", "text"), [("list.csv", CSV), ("list.jsonl", JSONL)])
def test_a_manifest_is_read_however_it_was_saved(data, name, text, saving):
    (data / name).write_bytes(SAVINGS[saving](text))
    assert contents(pack(data / name)) == EXPECTED


@pytest.mark.parametrize(("name", "text"), [("list.csv", CSV), ("list.json", JSONL)])
def test_a_legacy_code_page_needs_its_name(data, name, text):
    (data / name).write_bytes(text.encode("cp1250"))
    with pytest.raises(InputError, match=r"line \d: .*--encoding"):
        pack(data / name)
    assert contents(pack(data / name, encoding="cp1250")) == EXPECTED


@pytest.mark.parametrize(
    "text",
    [
        "Recordings, spring;;\nsep=;\nFile Name;Transcript;Speaker ID\na.wav;hello, world;Žofie\n;;\nb.FLAC\n",
        "SPEAKER\tPATH\tTEXT\nŽofie\tclips/a\thello, world\n\tclips\\b.FLAC\t\n",
        'ID, wav, wrd, spk_id\na, clips/a.wav, "hello,\nworld", Žofie\nb, clips/b.FLAC, ,\n',
    ],
)
def test_tables_as_people_type_them(data, text):
    assert contents(pack_text(data, "list.csv", text)) == EXPECTED


def test_times_with_decimal_commas_cut_segments(data):
    corpus = pack_text(data, "list.csv", "audio;start;end;text\na.wav;0;0,25;one\na.wav;0:00,5;1;two\n")
    assert [(u.id, u.recording, u.start, u.seconds) for u in corpus] == [
        ("a-00000000-00000025", "a", 0, 0.25),
        ("a-00000050-00000100", "a", 0.5, 0.5),
    ]


def test_a_nemo_offset_cuts_and_a_duration_alone_does_not(data):
    lines = (
        '{"audio_filepath": "a.wav", "offset": 0.25, "duration": 0.5}\n{"audio_filepath": "b.FLAC", "duration": 0.4}'
    )
    assert [(u.start, u.seconds) for u in pack_text(data, "list.json", lines)] == [(0.25, 0.5), (0, 0.5)]


def test_kaldi_names_that_an_export_changed_come_back(data):
    files = {"wav.scp": "a_b-u clips/a.wav\nv clips/b.FLAC", "utt2spk": "a_b-u a_b\nv c"}
    write(data, files | {"utt2name": 'a_b-u "u 1"', "spk2name": 'a_b "a b"\nc Carla Lima'})
    assert [(entry.id, entry.speaker, entry.recording) for entry in read(data)] == [
        ("u 1", "a b", "u 1"),
        ("v", "c", "v"),
    ]


def test_common_voice(data):
    rows = 'client_id\tpath\tsentence\tup_votes\nc1\ta.wav\t"Well-known, isn’t it?\t2\nc2\tb.FLAC\t<unk> "Yes."\t0\n'
    corpus = pack_text(data, "train.tsv", rows, strip_punctuation=True)
    assert contents(corpus) == {"a": ("c1", "Well known isn't it", 1), "b": ("c2", "<unk> Yes", 0.5)}
    (data / "train2.tsv").write_text(rows)
    with pytest.raises(InputError, match="several manifests: name one"):
        pack(data)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("list.csv", "path,speaker\na.wav,one\nb.FLAC,two,three\n", "line 3: 3 fields"),
        ("list.csv", "path,start,end,text\na.wav,0,5,1,5,one\n", "line 2: 6 fields"),
        ("list.csv", "path,text\na.wav,one\nb.FLAC,two\na.wav,three\n", "line 4: the id 'a' is already on line 2"),
        ("list.csv", "name,age\nx,3\n", "no column of audio files"),
        ("list.csv", "path,start\na.wav,soon\n", "line 2: expected a time"),
        ("list.jsonl", '{"path": "a.wav"}\n{"path": \n', "line 2: not valid JSON"),
        ("list.jsonl", '{"text": "one"}\n', "line 1: no audio file is named"),
        ("list.jsonl", '{"path": "a.wav", "text": "\\ud800"}\n', "line 1: .* not valid Unicode"),
        ("cuts.jsonl", '{"id": "a", "supervisions": [], "recording": {}}\n', "line 1: the field 'id' is missing"),
    ],
)
def test_a_faulty_manifest_is_refused_with_its_line(data, name, text, message):
    with pytest.raises(InputError, match=message):
        pack_text(data, name, text)


def test_a_folder_with_some_transcripts_beside_the_audio(data):
    (data / "clips/a.txt").write_bytes("hello,\r\nworld\r\n".encode("utf-16"))
    for name in "README.txt", "clips/lost.lab", "clips/._a.wav", "clips/my song.m4a":
        (data / name).write_text("words")
    corpus = pack(data)
    assert contents(corpus) == EXPECTED | {"a": ("a", "hello, world", 1)}
    assert skipped(corpus).keys() == {"lost", "my_song"}


def test_a_folder_with_a_table_of_some_transcripts(data):
    (data / "transcripts.csv").write_text('a.wav,"hello, world"\n')
    assert contents(pack(data, folder_speakers=True)) == {"a": ("clips", "hello, world", 1), "b": ("clips", None, 0.5)}


def test_files_with_one_name_are_told_apart_by_their_folders(data):
    (data / "more").mkdir()
    soundfile.write(data / "more/a.wav", tone(), 8000)
    assert list(contents(pack(data))) == ["clips/a", "clips/b", "more/a"]


def test_the_librispeech_layout(tmp_path):
    chapter = tmp_path / "data/dev-clean/84/121"
    chapter.mkdir(parents=True)
    soundfile.write(chapter / "84-121-0000.flac", tone(), 8000)
    (chapter / "84-121.trans.txt").write_text("84-121-0000 GO DO YOU HEAR\n84-121-0001 LOST\n")
    (tmp_path / "data/SPEAKERS.TXT").write_text("; prose")
    corpus = pack(tmp_path / "data")
    assert contents(corpus) == {"84-121-0000": ("84", "GO DO YOU HEAR", 1)}
    assert list(skipped(corpus)) == ["84-121-0001"]


@pytest.mark.filterwarnings("ignore:A lambda was passed")
@pytest.mark.parametrize("named", ["", "x_recordings.jsonl.gz", "x_supervisions.jsonl.gz", "cuts/cuts.jsonl"])
def test_manifests_that_lhotse_wrote(data, named):
    lhotse = pytest.importorskip("lhotse")
    soundfile.write(data / "call.wav", np.column_stack([0 * tone(2), tone(2)]), 8000)
    recordings = lhotse.RecordingSet.from_recordings(
        map(lhotse.Recording.from_file, [data / "call.wav", data / "clips/b.FLAC"])
    )
    supervisions = lhotse.SupervisionSet.from_segments(
        [lhotse.SupervisionSegment("a", "call", 0.5, 1.0, channel=1, text="hello, world", speaker="Žofie")]
    )
    recordings.to_file(data / "x_recordings.jsonl.gz")
    supervisions.to_file(data / "x_supervisions.jsonl.gz")
    (data / "cuts").mkdir()
    cuts = lhotse.CutSet.from_manifests(recordings, supervisions).modify_ids(lambda key: key.split("-")[0])
    cuts.map(lambda cut: cut.truncate(offset=0.25) if cut.supervisions else cut).to_file(data / "cuts/cuts.jsonl")
    corpus = pack(data / named)
    assert contents(corpus) == EXPECTED
    assert waveforms(corpus)["a"] == pytest.approx(tone(2)[4000:12000], abs=1e-4)


@pytest.mark.parametrize(("suffix", "named"), [("tar", "tars"), ("tar", "tars/{0..1}.tar"), ("tar.gz", "tars")])
def test_foreign_webdataset_tars(data, suffix, named):
    (data / "tars").mkdir()
    first = {"wav": (data / "clips/a.wav").read_bytes(), "txt": "hello, world", "json": {"speaker": "Žofie"}}
    flac = (data / "clips/b.FLAC").read_bytes()
    shards = [[{"__key__": "a", **first}], [{"__key__": key, "flac": flac} for key in ("b", "sp0.9-a", "sp0.9-B")]]
    for number, samples in enumerate(shards):
        with webdataset.TarWriter(str(data / f"tars/{number}.{suffix}")) as writer:
            for sample in samples:
                writer.write(sample)
    corpus = pack(data / named, strict=True)
    assert contents(corpus) == EXPECTED | {key: (key, None, 0.5) for key in ("sp0.9-a", "sp0.9-B")}
    assert corpus.audio(corpus.shards[0], next(u for u in corpus if u.id == "b")) == flac


def test_a_foreign_tar_cut_between_members_is_reported(data):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as tar:
        tar.add(data / "clips/a.wav", "a.wav")
        end = tar.offset
        tar.add(data / "clips/b.FLAC", "b.flac")
    (data / "cut.tar").write_bytes(buffer.getvalue()[:end])
    corpus = pack(data / "cut.tar")
    assert list(contents(corpus)) == ["a"]
    assert "cut short" in skipped(corpus)[str(data / "cut.tar")]


class Payload:
    def __reduce__(self):
        return pytest.fail, ("an archive was unpickled",)


def test_kaldi_features(data):
    kaldiio = pytest.importorskip("kaldiio")
    matrix = np.random.default_rng(0).normal(size=(50, 13)).astype(np.float32)
    kaldiio.save_ark(str(data / "plain.ark"), {"a": matrix}, scp=str(data / "feats.scp"))
    kaldiio.save_ark(
        str(data / "small.ark"), {"b": matrix}, scp=str(data / "feats.scp"), append=True, compression_method=2
    )
    (data / "bad.ark").write_bytes(b"d PKL" + pickle.dumps(Payload()))
    with (data / "feats.scp").open("a") as script:
        script.write("c plain.ark:2[10:19]\nd bad.ark:2\ne plain.ark:9999\n")
    corpus = pack(data)
    stored = [decode_matrix(corpus.audio(corpus.shards[0], utterance)) for utterance in corpus]
    for found, expected in zip(stored, (matrix, matrix, matrix[10:20]), strict=True):
        assert found == pytest.approx(expected, abs=0.03)
    assert skipped(corpus).keys() == {"d", "e"}
    stream = sstream.Stream(corpus)
    assert sorted(tuple(batch.features.shape) for batch in stream) == [(1, 10, 13), (2, 50, 13)]
    sstream.export(corpus, data / "out", format="kaldi")
    assert np.array_equal(kaldiio.load_scp(str(data / "out/feats.scp"))["a"], matrix)


def test_a_corpus_packs_again_from_its_own_tars(tone_corpus, tmp_path):
    assert contents(sstream.pack(tone_corpus.location.path / "shards", tmp_path / "again")) == contents(tone_corpus)


def test_ids_from_a_manifest_round_trip(data):
    ids = ["sp0.9-a", "a/b", ".a", "../x", "two words", "=SUM(A1)", "x" * 200]
    corpus = pack_text(data, "list.jsonl", "".join(json.dumps({"id": key, "path": "a.wav"}) + "\n" for key in ids))
    assert sorted(contents(corpus)) == sorted(ids)
