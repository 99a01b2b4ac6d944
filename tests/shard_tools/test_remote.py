import functools
import http.server
import threading

import numpy as np
import pytest

import sstream
from shard_tools import remote
from shard_tools.errors import InputError, MissingFileError, StorageError
from shard_tools.storage import locate
from tests.support import s3

DATA = np.random.default_rng(0).bytes(1 << 20)


def test_a_bucket_behaves_like_a_folder(proxy, tmp_path):
    for folder in locate("s3://bucket/my földer"), locate(tmp_path / "folder"):
        file = folder / "sub" / "file"
        assert not file.exists()
        assert folder.children() == []
        with pytest.raises(MissingFileError, match="file is missing"):
            file.read()
        assert file.create(b"first")
        assert not file.create(b"second")
        assert (file.read(), file.read(1, 3), file.read(2), file.read(2, 99)) == (b"first", b"irs", b"rst", b"rst")
        file.write(b"third")
        assert (file.read(), folder.children(), (folder / "sub").children()) == (b"third", ["sub"], ["file"])
        file.delete()
        file.delete()
        assert not file.exists()


@pytest.mark.parametrize("range_status", [200, 206])
@pytest.mark.parametrize("fault", ["cut", "stall", "reset", 500, 503])
def test_reads_are_retried_from_where_they_stopped(proxy, monkeypatch, fault, range_status):
    monkeypatch.setattr(remote, "_LOOSE_RANGES", set())
    proxy.range_status = range_status
    monkeypatch.setenv("SSTREAM_DEADLINE_SECONDS", "2")
    file = locate("s3://bucket/file")
    file.write(DATA)
    assert file.read(5, 5) == DATA[5:10]
    proxy.faults, proxy.ranges = [fault, fault], []
    assert file.read(1000, 900_000) == DATA[1000:901_000]
    starts = [int(text.removeprefix("bytes=").split("-")[0]) for text in proxy.ranges]
    assert len(starts) == 3
    assert starts[2] > starts[1] > 300_000 if fault in ("cut", "stall") else starts == [1000] * 3


def test_the_deadline_ends_in_an_error_that_names_the_url(proxy, monkeypatch):
    monkeypatch.setenv("SSTREAM_DEADLINE_SECONDS", "0.5")
    proxy.faults = [503] * 100
    with pytest.raises(StorageError, match="s3://bucket/file cannot be reached"):
        locate("s3://bucket/file").read()


def test_wrong_keys_fail_at_once_and_stay_secret(proxy, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "a-wrong-secret")
    with pytest.raises(StorageError) as error:
        locate("s3://bucket/file").read()
    assert len(proxy.ranges) == 1
    assert "a-wrong-secret" not in str(error.value)
    assert str(locate("https://me:hunter2@127.0.0.1/corpus?token=hunter2") / "a") == "https://127.0.0.1/corpus/a"


def test_keys_come_from_a_profile_and_are_never_sought_elsewhere_when_that_is_off(proxy, monkeypatch, tmp_path):
    (tmp_path / "keys").write_text(f"[work]\naws_access_key_id = {s3.KEY}\naws_secret_access_key = {s3.SECRET}\n")
    for name in "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY":
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_METADATA_ENDPOINT", f"http://127.0.0.1:{proxy.server_port}")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "keys"))
    with pytest.raises(InputError, match="no S3 credentials"):
        locate("s3://bucket/file").exists()
    assert proxy.ranges == []
    monkeypatch.setenv("AWS_PROFILE", "work")
    assert locate("s3://bucket/file").create(b"data")


def test_a_web_server_is_read_only(tone_corpus, tmp_path):
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        corpus = sstream.Corpus.open(f"http://127.0.0.1:{server.server_port}/corpus")
        assert list(corpus) == list(tone_corpus)
        utterance, shard = list(corpus)[1], corpus.shards[0]
        assert corpus.audio(shard, utterance) == tone_corpus.audio(shard, utterance)
        with pytest.raises(InputError, match="read-only"):
            sstream.Layer.create(corpus, "notes", "test", {})
        server.shutdown()


def test_an_unknown_scheme_is_refused():
    with pytest.raises(InputError, match="not a location"):
        locate("ftp://127.0.0.1/corpus")
