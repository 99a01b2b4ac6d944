"""What a command may write."""

import gzip
import json

import pytest

from shard_tools.errors import InputError, StorageError
from shard_tools.outputs import Outputs
from shard_tools.own_files import CORPUS, LAYER, MODEL
from shard_tools.storage import draft_name, locate

FLAC = b"fLaC\x00 and so on"


def put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    return path


def make(folder, kind):
    put(folder / f"{kind}.json", json.dumps({"format": f"sstream-{kind}"}).encode())
    return folder


def contents(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def write_all(folder, files, **options):
    with Outputs(**{"overwrite": False} | options) as outputs:
        for name, data in files.items():
            outputs.write(folder / name, data)


@pytest.mark.parametrize("name", ["in/a.txt", "in/../in/a.txt", "soft", "hard", "folder/a.txt"])
def test_an_input_is_never_an_output_however_it_is_spelled(tmp_path, name):
    source = put(tmp_path / "in/a.txt", b"mine")
    (tmp_path / "soft").symlink_to(source)
    (tmp_path / "hard").hardlink_to(source)
    (tmp_path / "folder").symlink_to(tmp_path / "in")
    with pytest.raises(InputError, match="input"):
        Outputs([None, source], overwrite=True).check_file(tmp_path / name)
    with pytest.raises(InputError, match="input"):
        Outputs([tmp_path / name], overwrite=True).check_file(source)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("c/corpus.json", "corpus"),
        ("c/shards/new.txt", "corpus"),
        ("c/packing/000000.json", "corpus"),
        ("c/layers/words/new.txt", "corpus"),
        ("link/corpus.json", "corpus"),
        ("l/000000-0123456789ab.parquet", "layer"),
        ("l/commits/000000.json", "layer"),
        ("m/graph.safetensors", "model"),
        ("hf/vocab.json", "model"),
    ],
)
def test_own_files_are_never_an_output(tmp_path, name, kind):
    for each in "corpus", "layer", "model":
        make(tmp_path / each[0], each)
    put(tmp_path / "hf/config.json", b'{"model_type": "whisper"}')
    (tmp_path / "link").symlink_to(tmp_path / "c")
    (tmp_path / "other disk").mkdir()
    (tmp_path / "c/shards").symlink_to(tmp_path / "other disk")
    with pytest.raises(InputError, match=f"own files of the {kind}"):
        Outputs(overwrite=True).check_file(tmp_path / name)


def test_other_files_can_lie_beside_own_files_or_share_their_names(tmp_path):
    make(tmp_path / "c", "corpus"), put(tmp_path / "mine/corpus.json", b"[]")
    write_all(tmp_path, {"c/hyp.txt": b"1", "mine/corpus.json": b"2"}, overwrite=True)
    assert (tmp_path / "c/hyp.txt").read_bytes() + (tmp_path / "mine/corpus.json").read_bytes() == b"12"


def test_audio_is_replaced_only_by_audio(tmp_path):
    put(tmp_path / "a.txt", FLAC)
    with pytest.raises(InputError, match="is audio"):
        write_all(tmp_path, {"a.txt": b"words"}, overwrite=True)
    write_all(tmp_path, {"a.txt": FLAC + b"!"}, overwrite=True)
    assert contents(tmp_path) == {"a.txt": FLAC + b"!"}


def test_a_refusal_leaves_everything_as_it_was(tmp_path):
    put(tmp_path / "same", b"1"), put(tmp_path / "empty", b""), put(tmp_path / "mine", b"a day's work")
    before, files = contents(tmp_path), {"same": b"1", "empty": b"2", "new/deep/file": b"3", "mine": b"4"}
    with pytest.raises(InputError, match=r"mine exists with other content.*--overwrite"):
        write_all(tmp_path, files)
    assert contents(tmp_path) == before
    with pytest.raises(InputError, match="is an input"):
        write_all(tmp_path, {"same": b"5"} | {"mine": b"4"}, overwrite=True, inputs=[tmp_path / "mine"])
    assert contents(tmp_path) == before
    write_all(tmp_path, files, overwrite=True)
    assert contents(tmp_path) == files | {"new": False, "new/deep": False}


def test_a_file_without_the_signature_is_refused_before_the_work(tmp_path):
    with pytest.raises(InputError, match="--overwrite"):
        Outputs(overwrite=False).check_file(put(tmp_path / "a", b"a day's work"), signature=b"WEBVTT")
    Outputs().check_file(put(tmp_path / "b", b"WEBVTT\n"), signature=b"WEBVTT")


def test_an_interrupted_command_keeps_its_complete_files_and_runs_again(tmp_path):
    with pytest.raises(StorageError, match="second cannot be written: No space"), Outputs() as outputs:
        outputs.write(tmp_path / "first.gz", b"1")
        with outputs.open(tmp_path / "second"):
            raise OSError(28, "No space left on device")
    assert list(contents(tmp_path)) == ["first.gz"]
    write_all(tmp_path, {"first.gz": b"1", "second": b"2"})
    assert gzip.decompress((tmp_path / "first.gz").read_bytes()) + (tmp_path / "second").read_bytes() == b"12"


def test_a_file_that_appears_during_the_work_is_kept(tmp_path):
    with pytest.raises(InputError, match="exists"), Outputs() as outputs, outputs.open(tmp_path / "a") as file:
        file.write(b"ours")
        put(tmp_path / "a", b"theirs")
    assert contents(tmp_path) == {"a": b"theirs"}


def test_a_folder_is_refused_for_the_files_that_its_command_would_write(tmp_path):
    tar = put(tmp_path / "wd/shards/000000.tar", b"tar")
    Outputs([tar]).check_folder(tmp_path / "wd", CORPUS, writes=["corpus.json"])
    Outputs(overwrite=True).check_folder(tmp_path / "wd", CORPUS)
    with pytest.raises(InputError, match="--overwrite"):
        Outputs(overwrite=False).check_folder(tmp_path / "wd", CORPUS)
    Outputs().check_folder(make(tmp_path / "wd", "corpus"), CORPUS)
    with pytest.raises(InputError, match="is an input"):
        Outputs([tar], overwrite=True).check_folder(tmp_path / "wd", CORPUS)


def test_a_draft_that_a_kill_left_is_in_nobodys_way(tmp_path):
    put(tmp_path / "packing" / draft_name(), b"half")
    Outputs().check_folder(tmp_path, CORPUS)


def test_the_rules_hold_in_a_bucket(proxy):
    def save(weights):
        with Outputs() as outputs, outputs.draft_folder(folder, MODEL) as draft:
            (draft / "network.safetensors").write(weights)
            (draft / "model.json").write(b'"sstream-model"')

    folder = locate("s3://bucket/runs/first")
    save(b"1"), save(b"1")
    with pytest.raises(InputError, match="already holds a model"):
        save(b"2")
    assert (folder / "network.safetensors").read() == b"1"
    assert [name for name in folder.children() if (folder / name).exists()] == ["model.json", "network.safetensors"]
    with pytest.raises(InputError, match="own files of the model"):
        Outputs().check_folder(folder / "model.json/layer", LAYER)
    (tar := locate("s3://bucket/wd/shards/000000.tar")).write(b"tar")
    with pytest.raises(InputError, match="exists"):
        Outputs().check_folder("s3://bucket/wd", CORPUS)
    with pytest.raises(InputError, match="is an input"):
        Outputs([tar], overwrite=True).check_folder("s3://bucket/wd", CORPUS)


def test_only_a_layer_goes_inside_a_corpus(tmp_path):
    corpus, outputs = make(tmp_path, "corpus"), Outputs(overwrite=True)
    outputs.check_folder(corpus / "layers/words", LAYER)
    for folder, kind in [(corpus / "layers/words", MODEL), (corpus / "shards", LAYER), (corpus, LAYER)]:
        with pytest.raises(InputError, match="corpus"):
            outputs.check_folder(folder, kind)


def test_a_model_is_made_again_only_if_it_is_the_same(tmp_path):
    def save(weights, **options):
        with Outputs(**{"overwrite": False} | options) as outputs, outputs.draft_folder(tmp_path, MODEL) as draft:
            put(make(draft.path, "model") / "network.safetensors", weights)
            (draft / "scratch/file").write(b"")

    put(tmp_path / "network.safetensors", b"mine")
    with pytest.raises(InputError, match="--overwrite"):
        save(b"1")
    assert contents(tmp_path) == {"network.safetensors": b"mine"}
    save(b"1", overwrite=True), save(b"1")
    with pytest.raises(InputError, match="already holds a model"):
        save(b"2", overwrite=True)
    assert contents(tmp_path) == {"network.safetensors": b"1", "model.json": b'{"format": "sstream-model"}'}
