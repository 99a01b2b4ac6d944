import gzip
import shutil
import struct
import subprocess

import kaldifst
import kaldiio
import numpy as np
import pytest

import sstream
from shard_tools.errors import InputError
from sstream.kaldi.lattices import encode_binary, read_lattices
from sstream.kaldi.openfst import read_fst
from sstream.kaldi.tables import encode_matrix, read_alignments, read_matrices
from sstream.kaldi.transition_model import format_transitions, read_transitions
from sstream.models.folder import read_model
from tests.support.enumeration import lattice_paths, random_lattice, tiny_system


def lattices_in(tmp_path, data):
    (tmp_path / "lat").write_bytes(data)
    return dict(read_lattices(f"ark:{tmp_path}/lat", labels=9, words=9))


@pytest.mark.parametrize("seed", range(5))
def test_binary_lattices_come_back(tmp_path, seed):
    lattice = random_lattice(np.random.default_rng(seed))
    found = lattices_in(tmp_path, gzip.compress(encode_binary("a", lattice) + encode_binary("é", lattice)))
    assert list(found) == ["a", "é"]
    assert sorted(path[:4] for path in lattice_paths(found["é"])) == sorted(path[:4] for path in lattice_paths(lattice))


def test_text_lattices_compact_plain_and_empty(tmp_path):
    text = b"compact \r\n3 1 7 1,2,4_5\r\n1 0.5,0,6\r\n\r\nempty \n\nplain\n0 1 4 7 1,2\n1 2 5 0\n2 3 6 0 0.5,0\n3\n"
    found = lattices_in(tmp_path, text)
    assert found.pop("empty") is None
    assert [[path[:4] for path in lattice_paths(one)] for one in found.values()] == [[((7,), (4, 5, 6), 1.5, 2)]] * 2


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (encode_binary("u", random_lattice(np.random.default_rng(0)))[:-9], "cut short"),
        (b"u \n0 1 7 0,0,99\n1\n", "that the model lacks"),
        (b"u \n0 1 7 0,0,1\n0 1 7 0,0,1_1\n1\n", "differ in their number of frames"),
        (b"u \n0 1 7 0,0,1\n1 0 7 0,0,1\n1\n", "cycle"),
        (b"u \n0 2000000000 7 0,0,1\n", "past the limit"),
        (b"u \n0 one 7\n", "cannot be read"),
        (encode_matrix("u", np.zeros((2, 2))), "not an OpenFst file"),
    ],
    ids=["cut", "label", "lengths", "cycle", "huge", "text", "matrix"],
)
def test_bad_lattices_are_named(tmp_path, data, message):
    with pytest.raises(InputError, match=f"lat, utterance u: .*{message}"):
        lattices_in(tmp_path, data)


@pytest.mark.parametrize("options", [{}, {"text": True}, {"compression_method": 2}, {"compression_method": 3}])
def test_matrices_of_every_kind(tmp_path, options):
    matrices = {key: np.random.default_rng(0).random((20, 3)).astype(kind) for key, kind in (("a", "f4"), ("b", "f8"))}
    kaldiio.save_ark(str(tmp_path / "ark"), matrices, **options)
    found = dict(read_matrices(tmp_path / "ark"))
    for key, matrix in matrices.items():
        np.testing.assert_allclose(found[key], matrix, atol=0.01)


def test_archives_are_never_unpickled_run_or_trusted(tmp_path):
    kaldiio.save_ark(str(tmp_path / "pickled"), {"u": np.zeros((2, 2))}, write_function="pickle")
    (tmp_path / "huge").write_bytes(b"u \0BFM " + struct.pack("<bibi", 4, 2**31 - 1, 4, 2**31 - 1))
    for name, message in (
        ("pickled", "expected"),
        ("huge", "outside the limit"),
        (f"x; touch {tmp_path}/ran |", "not exist"),
    ):
        with pytest.raises(InputError, match=message):
            list(read_matrices(tmp_path / name))
    assert not (tmp_path / "ran").exists()


def test_const_and_vector_graphs_read_alike(tmp_path):
    fst = kaldifst.compile("0 1 1 2 0.5\n1 1 3 0 1\n1 2 0 4\n2 0.25\n")
    fst.input_symbols = kaldifst.SymbolTable()
    fst.write(str(tmp_path / "vector"))
    kaldifst.StdConstFst(fst).write(str(tmp_path / "const"))
    for name in "vector", "const":
        found = read_fst(tmp_path / name)
        assert found.arcs.tolist() == [(0, 1, 1, 2, 0.5), (1, 1, 3, 0, 1), (1, 2, 0, 4, 0)]
        assert found.final.tolist() == [np.inf, np.inf, 0.25]
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-4])
        with pytest.raises(InputError, match="cut short"):
            read_fst(tmp_path / name)


@pytest.fixture
def exported(tone_model, tone_corpus, tmp_path):
    layer = sstream.decode(tone_model, tone_corpus, layer="decoded", cluster=sstream.Cluster(0))
    sstream.export(tone_corpus, tmp_path / "kaldi", layer="decoded", format="kaldi", top_percent=50)
    return tmp_path / "kaldi", {row["id"]: row for row in layer.rows()}


def test_an_export_is_read_by_kaldiio_and_imported_again(exported, tone_model, tone_corpus):
    folder, rows = exported
    alignments, weights = (dict(kaldiio.load_ark(str(folder / name))) for name in ("ali.ark", "weights.ark"))
    assert {key: a.tolist() for key, a in alignments.items()} == {key: row["alignment"] for key, row in rows.items()}
    assert all(len(weights[key]) == len(alignments[key]) for key in rows)
    assert 0.25 < np.concatenate(list(weights.values())).mean() < 0.75
    assert np.array_equal(read_transitions(folder / "final.mdl").pdf, read_model(tone_model).hmm.transitions.pdf)
    assert len(list(sstream.lattice_ctm(folder, folder / "lat.ark"))) == sum(len(row["words"]) for row in rows.values())
    again = sstream.import_kaldi_layer(tone_model, tone_corpus, layer="again", lattices=folder / "lat.ark")
    assert [row["alignment"] for row in again.rows()] == [row["alignment"] for row in rows.values()]
    with pytest.raises(InputError, match="not an alignment"):
        list(read_alignments(folder / "post.ark", 10**6))


def test_exported_posteriors_hold_the_frame_confidences(exported, tone_model):
    folder, rows = exported
    key, row = next(iter(rows.items()))
    data, pdfs = (folder / "post.ark").read_bytes(), read_model(tone_model).hmm.transitions.pdf[row["alignment"]]
    opening = key.encode() + b" \0B" + struct.pack("<bi", 4, len(pdfs))
    assert data.startswith(opening)
    at = len(opening)
    for pdf, confidence in zip(pdfs, row["frame_confidences"], strict=True):
        end = at + 5 + 10 * struct.unpack_from("<xi", data, at)[0]
        assert dict(struct.iter_unpack("<xixf", data[at + 5 : end]))[pdf] == pytest.approx(confidence, abs=1e-5)
        at = end


@pytest.mark.skipif(not shutil.which("lattice-to-post"), reason="needs Kaldi's programs on PATH")
def test_kaldi_itself_reads_an_export(exported):
    folder, rows = exported
    for command in (
        ["lattice-to-post", "ark:lat.ark"],
        ["ali-to-pdf", "final.mdl", "ark:ali.ark"],
        ["weight-post", "ark:post.ark", "ark:weights.ark"],
    ):
        printed = subprocess.run([*command, "ark,t:-"], cwd=folder, capture_output=True, text=True, check=True).stdout
        found = {line.split()[0]: line.count("[") or len(line.split()) - 1 for line in printed.splitlines()}
        assert found == {key: len(row["alignment"]) for key, row in rows.items()}


def test_a_written_transition_model_has_kaldis_tokens():
    text = format_transitions(tiny_system(np.random.default_rng(0))[2].transitions)
    assert text.split()[:3] == ["<TransitionModel>", "<Topology>", "<TopologyEntry>"]
