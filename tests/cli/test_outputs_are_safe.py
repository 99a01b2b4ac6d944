"""No command destroys a file that it did not write, and each can be run again."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile

import sstream
from sstream.api import recognition
from sstream.cli.main import main
from tests.support import tones

MODEL = Path(__file__).parents[1] / "released/496d904/models/frame"
FOLDERS = ["kaldi", "lhotse", "nemo", "audiofolder", "to-transcribe", "srt", "textgrid"]


def files():
    return {str(path): path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def run(command):
    """Return the command's error, or None."""
    with pytest.raises(SystemExit) as ended:
        main(command.split())
    return ended.value.code or None


def refusal(command):
    before = files()
    error = run(command)
    assert files() == before
    return error or ""


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("home"), np.random.default_rng(0)
    said = {
        key: ("s", text, tones.say(["cad", "ab"], rng)) for key, text in [("a", "cad ab"), ("b", None), ("c", None)]
    }
    corpus = sstream.pack(tones.write_directory(folder / "data", said), folder / "corpus", cluster=sstream.Cluster(0))
    (folder / "words.ctm").write_text("a 1 0 0.3 fee 0.9\nb 1 0 0.3 bed 0.2\nc 1 0 0.3 face 0.5\n")
    sstream.import_ctm(corpus, folder / "words.ctm", layer="words")
    shutil.copytree(MODEL, folder / "model")
    (folder / "books.txt").write_text("cad ab\nfee bed ab\n")
    (folder / "mine.txt").write_text("a day's work\n")
    return folder


@pytest.fixture(autouse=True)
def home(original, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(original, tmp_path / "home"))


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("transcribe model data/0.wav --out data/../data/0.wav", "input"),
        ("transcribe model data/0.wav --out data/1.wav data/2.wav", "is audio"),
        ("transcribe model data/0.wav --out model/model.json", "own files of the model"),
        ("export corpus corpus/corpus.json --format json", "own files of the corpus"),
        ("export corpus corpus/shards --format nemo", "own files of the corpus"),
        ("export corpus corpus/layers/words/layer.json", "own files of the"),
        ("export corpus data/0.wav", "is audio"),
        ("export corpus mine.txt --format kaldi", "is a file"),
        ("lm books.txt books.txt", "input"),
        ("lm books.txt mine.txt --lexicon mine.txt", "input"),
        ("lm books.txt model/lm.safetensors --neural", "own files of the model"),
        ("lexicon mine.txt books.txt mine.txt", "input"),
        ("graph model model --lm-text books.txt", "input"),
        ("graph model corpus --lm-text books.txt", "holds a corpus"),
        ("import hf model model", "input"),
        ("import model data corpus/shards", "own files of the corpus"),
        ("lattice decode --kaldi-model data mine.txt mine.txt", "input"),
    ],
)
def test_some_files_are_never_outputs(command, message, monkeypatch):
    monkeypatch.setattr(recognition, "open_model", lambda *arguments: pytest.fail("the work began"))
    assert message in refusal(f"{command} --overwrite")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("decode model corpus --layer ./model", "holds a model"),
        ("align model corpus --layer corpus/shards", "own files of the corpus"),
        ("align model corpus --layer words --words words", "input"),
        ("combine corpus --layer words --layer words --out-layer words", "input"),
        ("import ctm corpus words.ctm --layer ./corpus", "holds a corpus"),
        ("import ctm corpus words.ctm --layer ./", "own files of the model"),
    ],
)
def test_a_layer_is_not_written_among_other_things(command, message):
    assert message in refusal(command)


@pytest.mark.parametrize(
    "command",
    [
        "export corpus mine.txt",
        "export corpus mine.txt --layer words --format ctm",
        "export corpus mine.txt --format json",
        "transcribe model data/0.wav --out mine.txt",
        "lm books.txt mine.txt",
        "lexicon books.txt mine.txt",
    ],
)
def test_another_file_is_replaced_only_on_request(command):
    assert "--overwrite" in refusal(command)
    assert run(f"{command} --overwrite") is None
    assert Path("mine.txt").read_text() != "a day's work\n"
    assert refusal(command) == ""


def test_a_model_is_made_again_but_never_replaced():
    assert run("graph model new --lm-text books.txt") is None
    assert refusal("graph model new --lm-text books.txt") == ""
    Path("books.txt").write_text("ab cad\n")
    assert "already holds a model" in refusal("graph model new --lm-text books.txt --overwrite")


def test_hypotheses_do_not_replace_the_true_text():
    assert run("decode model corpus --layer decoded --workers 0") is None
    assert "data/text exists" in refusal("export corpus data --layer decoded --format kaldi")
    assert "exists" in refusal("export corpus data --format kaldi")
    assert run("export corpus out --layer decoded --format kaldi") is None
    assert refusal("export corpus out --layer decoded --format kaldi") == ""


def test_archives_have_the_keys_of_the_data_directory_and_are_imported_again():
    Path("data/utt2spk").write_text("a zoe\nb ann\nc zoe\n")
    assert run("pack data mixed --workers 0") is None
    decoded = sstream.decode("model", "mixed", layer="decoded", cluster=sstream.Cluster(0))
    sstream.export("mixed", "out", format="kaldi")
    sstream.export("mixed", "exp", format="kaldi", layer="decoded")
    for name in "out/utt2spk", "exp/text":
        assert [line.split()[0] for line in Path(name).read_text().splitlines()] == ["ann-b", "zoe-a", "zoe-c"]
    again = sstream.import_kaldi_layer("model", "mixed", layer="again", alignments="exp/ali.ark")
    assert list(again.rows("alignment")) == list(decoded.rows("alignment"))


def test_to_transcribe_replaces_neither_audio_nor_a_filled_table():
    Path("mine/audio").mkdir(parents=True)
    assert run("export corpus to-do --layer words --format to-transcribe") is None
    name = sorted(Path("to-do/audio").iterdir())[1].name
    soundfile.write(f"mine/audio/{name}", np.zeros(100), 8000)
    assert f"{name} exists" in refusal("export corpus mine --layer words --format to-transcribe")
    table = Path("to-do/transcripts.csv")
    table.write_bytes(table.read_bytes().replace(b",,face", b",cad ab,face"))
    assert "transcripts.csv exists" in refusal("export corpus to-do --layer words --format to-transcribe")


@pytest.mark.parametrize("format", FOLDERS)
def test_an_export_that_a_full_disk_stopped_is_finished_by_running_it_again(format, monkeypatch):
    command = f"export corpus out --format {format}" + ("" if format == "kaldi" else " --layer words")
    assert run(command) is None
    whole, opened, open_path = files(), [], Path.open
    shutil.rmtree("out")

    def open_on_a_small_disk(path, mode="r", *arguments, **options):
        if mode == "wb" and len(opened) >= room:
            raise OSError(28, "No space left on device")
        opened.extend([path] * (mode == "wb"))
        return open_path(path, mode, *arguments, **options)

    room = {"lhotse": 4, "nemo": 2, "audiofolder": 2}.get(format, 1)  # Manifests are opened before the audio.
    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", open_on_a_small_disk)
        assert "No space left" in run(command)
    assert sum(path.is_file() for path in Path("out").rglob("*")) == 1
    assert run(command) is None
    assert files() == whole
    assert refusal(command) == ""


def test_the_transcripts_of_a_corpus_are_printed(capsys):
    assert run("export corpus -") is None
    assert capsys.readouterr().out == "a cad ab\n"
