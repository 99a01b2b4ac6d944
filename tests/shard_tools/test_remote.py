import copy
import functools
import http.server
import multiprocessing
import shutil
import sys
import threading
import time

import numpy as np
import pytest

import sstream
from shard_tools.errors import InputError, MissingFileError, StorageError
from shard_tools.local_copy import local_copy
from shard_tools.manifest import StoredFile
from shard_tools.merged_reads import MergedReads
from shard_tools.storage import locate
from tests.support import s3
from tests.support.emulators import AZURE_KEY, azure_emulator, google_emulator  # noqa: F401

DATA = np.random.default_rng(0).bytes(1 << 20)


@pytest.mark.parametrize("store", ["proxy", "google_emulator", "azure_emulator"])
def test_a_bucket_behaves_like_a_folder(request, store, tmp_path):
    request.getfixturevalue(store)
    scheme = {"proxy": "s3", "google_emulator": "gs", "azure_emulator": "az"}[store]
    for folder in locate(f"{scheme}://bucket/my földer #1?%20"), locate(tmp_path / "folder"):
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
        file.write(DATA * 10)
        assert file.read() == DATA * 10 and file.read(len(DATA) * 10, 5) == b""
        file.delete()
        file.delete()
        assert not file.exists()


@pytest.mark.parametrize("range_status", [200, 206])
@pytest.mark.parametrize("fault", ["cut", "stall", "reset", 500, 503])
def test_reads_are_retried_from_where_they_stopped(proxy, monkeypatch, fault, range_status):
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
    monkeypatch.setenv("AWS_EC2_METADATA_SERVICE_ENDPOINT", f"http://127.0.0.1:{proxy.server_port}")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "keys"))
    with pytest.raises(InputError, match="no S3 credentials"):
        locate("s3://bucket/file").exists()
    assert proxy.ranges == []
    monkeypatch.setenv("AWS_PROFILE", "wrok")
    with pytest.raises(InputError, match=r"wrok\) could not be found"):
        locate("s3://bucket/file").exists()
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


def test_an_upload_may_take_longer_than_the_deadline(proxy, monkeypatch):
    monkeypatch.setenv("SSTREAM_DEADLINE_SECONDS", "1")
    proxy.upload_rate, started = 4e6, time.monotonic()
    locate("s3://bucket/file").write(DATA * 12)
    assert time.monotonic() - started > 2 and len(proxy.ranges) == 1
    assert locate("s3://bucket/file").read() == DATA * 12


def test_conflicts_and_request_time_outs_are_retried_and_a_redirect_is_explained(proxy):
    proxy.faults = [None, (409, "ConditionalRequestConflict"), (400, "RequestTimeout")]
    assert locate("s3://bucket/file").create(b"data") and not proxy.faults
    proxy.faults = [(301, "PermanentRedirect")] * 5
    with pytest.raises(StorageError, match="Set AWS_REGION"):
        locate("s3://bucket/file").read()
    proxy.faults = []
    with pytest.raises(InputError, match="bucket does not exist"):
        locate("s3://buckte/file").read()


def test_a_credential_process_is_asked_again_when_its_keys_expire(proxy, monkeypatch, tmp_path):
    (tmp_path / "keys.py").write_text(
        "import datetime, json\n"
        f"open({str(tmp_path / 'calls')!r}, 'a').write('x')\n"
        "soon = (datetime.datetime.now(datetime.UTC) + datetime.timedelta(minutes=1)).isoformat()\n"
        f"print(json.dumps(dict(Version=1, AccessKeyId={s3.KEY!r}, SecretAccessKey={s3.SECRET!r}, Expiration=soon)))"
    )
    (tmp_path / "config").write_text(f"[default]\ncredential_process = {sys.executable} {tmp_path / 'keys.py'}\n")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    for name in "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY":
        monkeypatch.delenv(name)
    locate("s3://bucket/file").write(b"data")
    calls = len((tmp_path / "calls").read_text())
    assert locate("s3://bucket/file").read() == b"data" and len((tmp_path / "calls").read_text()) > calls


def test_odd_keys_https_addresses_and_signed_urls_reach_their_object(proxy, tmp_path, monkeypatch):
    import boto3
    from botocore.config import Config

    for key in "a#1", "a?b", "a%20b", "a b", "a+b":
        locate(f"s3://bucket/x/{key}").write(key.encode())
        assert (tmp_path / "s3/bucket/x" / key).read_text() == key
        client = boto3.client("s3", config=Config(signature_version="s3v4"))
        signed = locate(client.generate_presigned_url("get_object", {"Bucket": "bucket", "Key": f"x/{key}"}))
        assert signed.exists() and signed.read() == key.encode() and "Signature" not in str(signed)
    for address in "bucket.s3.eu-west-1.amazonaws.com", "s3.amazonaws.com/bucket":
        assert locate(f"https://{address}/x/a%20b") == locate("s3://bucket/x/a b")
    monkeypatch.setenv("GOOGLE_CLOUD_PROJECT", "any")
    monkeypatch.setenv("AZURE_STORAGE_ACCOUNT", "any")
    assert locate("https://storage.googleapis.com/bucket/a%23") == locate("gs://bucket/a#")
    assert str(locate("https://me.blob.core.windows.net/box/a")) == "az://box@me.blob.core.windows.net/a"


def test_no_azure_secret_reaches_a_message(azure_emulator, monkeypatch):  # noqa: F811
    wrong = AZURE_KEY[::-1].lstrip("=") + "=="
    for connection in azure_emulator.replace(AZURE_KEY, wrong), f"AccountKey={wrong};nonsense":
        monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", connection)
        with pytest.raises(InputError) as error:
            locate("az://bucket/file").read()
        assert wrong[:8] not in str(error.value) and "is missing" not in str(error.value)
    with pytest.raises(InputError) as error:
        locate("az://bucket/file?sv=2024&sig=hunter2")
    assert "hunter2" not in str(error.value)


def copy_and_hash(file):
    return local_copy(locate("s3://bucket/model"), file).read_bytes() == DATA * 20


def test_forked_processes_download_a_model_once_and_in_parts(proxy):
    file, proxy.ranges = StoredFile.write(locate("s3://bucket/model"), "graph", DATA * 20), []
    proxy.delay = 0.2
    with multiprocessing.get_context("fork").Pool(3) as pool:
        assert all(pool.map(copy_and_hash, [file] * 3))
    assert len(proxy.ranges) == len(set(proxy.ranges)) == 3


@pytest.mark.parametrize("seed", range(3))
def test_merged_reads_give_the_same_bytes_with_fewer_requests(proxy, seed):
    rng, data, file = np.random.default_rng(seed), DATA * 10, locate("s3://bucket/file")
    file.write(data)
    wanted = [(int(start), int(rng.integers(0, 30_000))) for start in rng.integers(0, len(data), 300)]
    reader, proxy.ranges = MergedReads(file), []
    reader.expect(wanted[1:])
    assert all(reader.read(start, size) == data[start : start + size] for start, size in wanted)
    assert len(proxy.ranges) <= 10


def test_a_stream_from_a_bucket_makes_few_requests(proxy, tone_data, tone_model, tmp_path):
    corpus, here = sstream.pack(tone_data / "transcribed", tmp_path / "s3/bucket/c", shard_size=32), sstream.Cluster(0)
    sstream.decode(tone_model, corpus, layer="decoded", cluster=here)
    near, far = (
        sstream.Stream(sstream.Source(c, layer="decoded", soft_targets="decoded")) for c in (corpus, "s3://bucket/c")
    )
    proxy.ranges = []
    assert all(
        a.features.equal(b.features) and a.soft_shares.equal(b.soft_shares) for a, b in zip(near, far, strict=True)
    )
    assert len(list(filter(None, proxy.ranges))) == 2  # one for the audio, and one for the lattices


def test_a_large_layer_stores_its_totals_and_its_corpus_travels_packed(
    proxy, tone_data, tone_model, tmp_path, monkeypatch
):
    monkeypatch.setattr("shard_tools.layer._FEW_SHARDS", 2)
    monkeypatch.setattr("shard_tools.corpus._MANY_SHARDS", 2)
    corpus = sstream.pack(tone_data / "transcribed", tmp_path / "s3/bucket/c", shard_size=2)
    near = sstream.decode(tone_model, corpus, layer="decoded", cluster=sstream.Cluster(0))
    far, proxy.ranges = sstream.Layer.open(sstream.Corpus.open("s3://bucket/c"), "decoded"), []
    assert far.totals()["words"] == sum(summary["words"] for summary in near.summaries()) and len(proxy.ranges) == 1
    sent = copy.deepcopy(corpus)
    assert not isinstance(sent.shards, tuple) and sent == corpus and sent.shards[-3::2] == corpus.shards[-3::2]
    again = sstream.decode(tone_model, sent, layer="again", cluster=sstream.Cluster(0))
    assert list(again.rows()) == list(near.rows()) and again.totals() == far.totals()


def test_a_source_in_a_bucket_packs_as_it_does_from_a_disk(proxy, tone_data, tmp_path):
    folder = shutil.copytree(tone_data / "dev", tmp_path / "s3/bucket/speech #1")
    (folder / "list.csv").write_text("file,text\n0.wav,ab\n1.wav,cad\ngone.wav,c\n")
    for number, source in enumerate(["", "/list.csv"]):
        near = sstream.pack(f"{folder}{source}", tmp_path / f"near{number}")
        assert sstream.pack(f"s3://bucket/speech #1{source}", tmp_path / f"far{number}").fingerprint == near.fingerprint
    assert "s3://bucket/speech #1/gone.wav" in (tmp_path / "far1/skipped.json").read_text()
    with pytest.raises(InputError, match="s3://bucket/nothing does not exist"):
        sstream.pack("s3://bucket/nothing", tmp_path / "none")
