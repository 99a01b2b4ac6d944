import json
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import webdataset

import sstream
from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from shard_tools.layer import Layer, layer_names
from shard_tools.verify import shard_faults

SCHEMA = pa.schema({"id": pa.string(), "blob": pa.binary()})


def fill(layer, shard, blob=b"payload"):
    rows = [{"id": u.id, "blob": blob if n else None} for n, u in enumerate(layer.corpus.utterances(shard))]
    return layer.write(shard, SCHEMA, rows, {})


@pytest.fixture
def layer(tone_corpus):
    layer = Layer.create(tone_corpus, "notes", "test", {"beam": 13})
    for shard in tone_corpus.shards:
        fill(layer, shard)
    return layer


def test_other_tools_read_a_layer(layer):
    folder = layer.location.path
    assert pq.read_table(sorted(folder.glob("*.parquet")))["id"].to_pylist() == [u.id for u in layer.corpus]
    samples = webdataset.WebDataset(sorted(map(str, folder.glob("*.tar"))), shardshuffle=False)
    assert [sample["blob"] for sample in samples] == [b"payload"] * 3  # equal values of a shard are stored once
    assert layer_names(layer.corpus) == ["notes"]


def test_the_first_commit_stands_and_leaves_no_second_file(layer):
    shard, before = layer.corpus.shards[0], layer.location.children()
    assert fill(layer, shard, b"a rival's result") == fill(layer, shard) == layer.commit(shard)
    assert layer.location.children() == before
    assert [layer.read(shard).bulky("blob", n) for n in (0, 1)] == [None, b"payload"]


def test_files_without_a_commit_are_not_in_the_layer(layer):
    (layer.location / "commits" / "000001.json").delete()
    with pytest.raises(InputError, match="lacks shard 000001"):
        list(layer.rows())


def test_other_settings_and_other_corpora_are_refused(layer, tone_data, tmp_path):
    with pytest.raises(InputError, match="made with beam = 13, and this run has 11"):
        Layer.create(layer.corpus, "notes", "test", {"beam": 11})
    other = sstream.pack(tone_data / "dev", tmp_path / "other")
    with pytest.raises(InputError, match="belongs to another corpus"):
        list(Layer.open(other, layer.location).rows())
    with pytest.raises(InputError, match="not a layer name"):
        Layer.open(other, "..")


def test_damage_is_found_by_reading_and_by_verifying(layer):
    corpus = layer.corpus
    first, second, third = corpus.shards
    flipped = bytearray((corpus.location / first.audio.name).read())
    flipped[corpus.utterances(first)[0].offset + 100] ^= 1
    (corpus.location / first.audio.name).write(flipped)
    cut = corpus.location / second.audio.name
    cut.write(cut.read(0, corpus.utterances(second)[-1].offset - 512))
    lost = layer.commit(third).tar.name
    (layer.location / lost).delete()
    for shard, name in zip(corpus.shards, (first.audio.name, second.audio.name, lost), strict=True):
        [fault] = shard_faults(corpus, shard, [layer])
        assert name in fault
    for shard, number in (first, 0), (second, -1):
        with pytest.raises(InputError, match=shard.audio.name):
            corpus.audio(shard, corpus.utterances(shard)[number])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda manifest: manifest.update(version=99), "upgrade sstream"),
        (lambda manifest: manifest["shards"][0].pop("index"), "damaged"),
        (lambda manifest: manifest["shards"][0]["audio"].update(name="../../secret"), "outside its folder"),
    ],
)
def test_a_manifest_that_cannot_be_trusted_is_refused(tone_corpus, change, message):
    file = tone_corpus.location / "corpus.json"
    manifest = json.loads(file.read())
    change(manifest)
    file.write(json.dumps(manifest).encode())
    with pytest.raises(InputError, match=message):
        Corpus.open(tone_corpus.location)


def test_a_corpus_and_a_layer_open_by_their_constructors():
    path = Path(__file__).parents[1] / "released/496d904/corpus"
    corpus = sstream.Corpus(str(path))
    assert (len(corpus), corpus) == (4, sstream.Corpus.open(path))
    assert len(sstream.Corpus(path.parent / "subset")) == 2
    layer = sstream.Layer.open(corpus, "ctm")
    assert (
        sstream.Layer(corpus, "ctm") == sstream.Layer(str(path), "ctm") == sstream.Layer(path / "layers/ctm") == layer
    )
    with pytest.raises(InputError, match="is not a corpus"):
        sstream.Corpus(path / "nothing")
    with pytest.raises(InputError, match=r"Layer\(CORPUS, NAME\)"):
        sstream.Layer(path)
