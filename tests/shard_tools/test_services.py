"""Object stores that differ from plain S3."""

from concurrent.futures import ThreadPoolExecutor

import pytest

import sstream
from shard_tools.errors import MissingFileError, StorageError
from shard_tools.storage import delete_folder, locate
from tests.support import clouds
from tests.support.emulators import AZURE_KEY
from tests.support.sources import write


@pytest.fixture
def backblaze(proxy):
    proxy.refusal = lambda headers: (501, "NotImplemented") if "If-None-Match" in headers else None
    return proxy


def test_without_conditional_writes_one_writer_wins_a_race(backblaze):
    folder = locate("s3://bucket/commits")
    (folder / "other").write(b"")
    backblaze.delay = 0.02
    with ThreadPoolExecutor(4) as pool:
        won = list(pool.map(lambda number: (folder / "file").create(b"%d" % number), range(4)))
    assert won.count(True) == 1 and (folder / "file").read() == b"%d" % won.index(True)
    assert folder.children() == ["file", "other"]


def test_the_claim_of_a_killed_writer_does_not_block_for_ever(backblaze, monkeypatch):
    monkeypatch.setenv("SSTREAM_DEADLINE_SECONDS", "1")
    folder = locate("s3://bucket/commits")
    (folder / ".file.0123.draft").write(b"")
    assert (folder / "file").create(b"data") and folder.children() == ["file"]


def test_a_corpus_is_packed_without_conditional_writes(backblaze, tmp_path):
    corpus = sstream.pack(write(tmp_path / "data", {"a.wav": None}), "s3://bucket/corpus")
    assert sstream.Layer.create(corpus, "notes", "test", {}).kind == "test"
    assert [each.id for each in sstream.Corpus.open("s3://bucket/corpus")] == ["a"]


@pytest.fixture
def s3_that_charges(proxy):
    locate("s3://bucket/file").write(b"data")
    proxy.refusal = lambda headers: None if headers["x-amz-request-payer"] == "requester" else (403, "AccessDenied")
    return locate("s3://bucket"), "AWS_REQUEST_PAYER", "requester"


@pytest.fixture
def google_that_charges(monkeypatch):
    with clouds.serving(clouds.requester_pays_google) as address:
        monkeypatch.setenv("STORAGE_EMULATOR_HOST", address)
        yield locate("gs://bucket"), "GOOGLE_BILLING_PROJECT", "mine"


@pytest.mark.parametrize("store", ["s3_that_charges", "google_that_charges"])
def test_a_requester_pays_only_by_choice(request, monkeypatch, store):
    bucket, variable, value = request.getfixturevalue(store)
    requests = (bucket / "file").exists, (bucket / "file").read, bucket.children
    for attempt in requests:
        with pytest.raises(StorageError, match=f"requester-pays.*{variable}.*charged"):
            attempt()
    monkeypatch.setenv(variable, value)
    assert [attempt() for attempt in requests] == [True, b"data", ["file"]]


def test_azure_folders_are_not_objects(tmp_path, monkeypatch):
    root = write(tmp_path / "bucket", {"speech/ann/a.wav": None, "speech/ann/a.txt": "yes", "speech/b.wav/b.wav": None})
    with clouds.serving(clouds.hierarchical_azure(root)) as address:
        connection = f"AccountName=tests;AccountKey={AZURE_KEY};BlobEndpoint={address}/tests"
        monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", connection)
        folder = locate("az://bucket/speech")
        assert not folder.exists() and (folder / "ann/a.txt").exists() and folder.children() == ["ann", "b.wav"]
        with pytest.raises(MissingFileError):
            folder.read()
        corpus = sstream.pack("az://bucket/speech", tmp_path / "corpus", strict=True)
        assert [(each.id, each.text) for each in corpus] == [("a", "yes"), ("b", None)]
        delete_folder(folder)
        assert folder.children() == []
