"""CTC models, greedily and through a graph."""

import itertools
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import safetensors.torch
import torch
import transformers

import sstream
from shard_tools.audio.waveform import read_waveform
from shard_tools.errors import InputError
from sstream.cli.main import main
from sstream.hmm import blank_frames
from sstream.lattice.paths import best_path
from sstream.models.folder import read_model
from sstream.pretrained import ctc
from sstream.pretrained.files import open_model
from sstream.pretrained.int8 import Int8Linear, suits_int8
from sstream.recognisers.ctc import CtcGreedy, CtcSearch
from sstream.runner.runtime import Runtime
from tests.support import pretrained
from tests.support.pretrained import LETTERS, PIECES, scores

HERE = sstream.Cluster(0)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return pretrained.write_ctc_model(tmp_path_factory.mktemp("ctc") / "model")


@pytest.fixture(scope="module")
def imported(folder, tone_data):
    sstream.import_hf(folder, folder.parent / "graph", lm=tone_data / "lm.arpa")
    return folder.parent / "graph"


@pytest.fixture(scope="module")
def search(imported):
    return CtcSearch(read_model(imported))


def rows(layer):
    return list(layer.rows("status", "words", "word_starts", "word_ends", "word_confidences"))


def test_greedy_words_are_those_of_transformers_whatever_the_shards(folder, tone_data, tmp_path):
    corpora = [sstream.pack(tone_data / "dev", tmp_path / str(size), shard_size=size) for size in (1, 8)]
    alone, together = (
        rows(sstream.decode(folder, corpus, layer="ctc", float32=True, cluster=HERE)) for corpus in corpora
    )
    assert [row["words"] for row in alone] == [row["words"] for row in together]
    waveform = read_waveform(tone_data / "dev/0.wav", 16000)
    inputs = transformers.AutoFeatureExtractor.from_pretrained(folder)(
        waveform, sampling_rate=16000, return_tensors="pt"
    )
    best = transformers.AutoModelForCTC.from_pretrained(folder)(**inputs).logits[0].argmax(dim=1).tolist()
    text = "".join(LETTERS[token] for token, _ in itertools.groupby(best) if token > 3)
    assert alone[0]["words"] == text.replace("|", " ").split() != []
    assert sstream.transcribe(folder, tone_data / "dev/0.wav", precision="float32") == [" ".join(alone[0]["words"])]


@pytest.mark.skipif(not suits_int8(torch.empty(256, 256)), reason="this processor has no int8 kernels")
def test_int8_is_used_only_if_it_is_asked_for_or_was_the_models_default(tone_data, tmp_path):
    folder = pretrained.write_ctc_model(tmp_path / "model", hidden_size=256, intermediate_size=256)
    corpus, waveform = sstream.pack(tone_data / "dev", tmp_path / "dev"), read_waveform(tone_data / "dev/0.wav", 16000)

    def uses_int8(model):
        return any(isinstance(each, Int8Linear) for each in ctc.CtcModel(model, Runtime("cpu")).network.modules())

    sstream.import_hf(folder, tmp_path / "exact", float32=True)
    sstream.import_hf(folder, tmp_path / "rounded", precision="int8")
    assert [uses_int8(open_model(tmp_path / name)) for name in ("model", "exact", "rounded")] == [False, False, True]
    exact, rounded = (
        ctc.CtcModel(open_model(tmp_path / n), Runtime("cpu")).logprobs(waveform) for n in ("exact", "rounded")
    )
    assert np.abs(exact - rounded).max() > 0 and np.mean(exact.argmax(axis=1) == rounded.argmax(axis=1)) > 0.9
    asked = rows(sstream.decode(folder, corpus, layer="asked", float32=True, cluster=HERE))
    assert asked == rows(sstream.decode(tmp_path / "exact", corpus, layer="imported", cluster=HERE))
    assert asked != rows(sstream.decode(folder, corpus, layer="rounded", precision="int8", cluster=HERE))
    manifest = json.loads((tmp_path / "exact/model.json").read_text())
    del manifest["pretrained"]["precision"]
    (tmp_path / "exact/model.json").write_text(json.dumps(manifest))
    assert uses_int8(open_model(tmp_path / "exact"))
    with pytest.raises(InputError, match="precision cannot be 'int4'"):
        sstream.decode(folder, corpus, layer="odd", precision="int4", cluster=HERE)


def test_greedy_times_and_confidences(folder):
    row = CtcGreedy(open_model(folder)).row(scores("_ _ F E E _ E | | _ _ C/D _".split()))  # noqa: SIM905
    assert (row["words"], row["word_starts"].tolist(), row["word_ends"].tolist()) == (["FEE", "C"], [4, 22], [14, 24])
    assert row["word_confidences"] == pytest.approx([1, 0.6], abs=0.01)
    assert CtcGreedy(open_model(folder)).row(scores(["_"] * 9))["status"] == "empty"


@pytest.mark.parametrize("seconds", [29.99, 30.01, 54, 54.02, 100.3])
def test_long_audio_is_scored_in_windows_that_join_frame_by_frame(folder, monkeypatch, seconds):
    framing, longest = ctc.CtcModel(open_model(folder), Runtime("cpu", batch_seconds=70))._framing, []

    def first_samples(waveforms):
        longest.extend(map(len, waveforms))
        rows = [torch.from_numpy(each[: len(each) - 399 : 320]) for each in waveforms]
        return torch.nn.utils.rnn.pad_sequence(rows, batch_first=True), list(map(len, rows))

    monkeypatch.setattr(framing.network, "forward", first_samples)
    waveforms = [np.arange(round(each * 16000), dtype=np.float32) for each in (seconds, 1, seconds / 2)]
    for waveform, pieces in zip(waveforms, framing(waveforms, torch.Tensor.numpy), strict=True):
        assert np.array_equal(np.concatenate(pieces), waveform[: len(waveform) - 399 : 320])
    assert max(longest) <= 30 * 16000


@pytest.mark.parametrize(
    ("frames", "words"),
    [
        ("_ B E/A D | C A D _", ["bed", "cad"]),
        ("_ B A/E D | C _ _ _", ["bed", "c"]),  # The language model mends a letter.
        ("F E _ E | | _ | A A B", ["fee", "ab"]),
        ("D _ A _ B | F E E E", ["dab", "fe"]),  # Unknown words are spelled, and one long E is not two.
        ("_ _ _ _ _ _", []),
    ],
)
def test_the_graph_finds_known_words_and_spells_others(search, frames, words):
    assert search.row(scores(frames.split(), sure=1 - 1e-7))["words"] == words


def test_subwords_join_into_words(tone_data, tmp_path):
    folder = pretrained.write_subword_model(tmp_path / "model")
    sstream.import_hf(folder, tmp_path / "graph", lm=tone_data / "lm.arpa")
    logprobs = scores("_ ▁b ed _ ▁fe e e _ _ ▁d a b _ ▁c".split(), PIECES, 1 - 1e-9)  # noqa: SIM905
    for recogniser in CtcGreedy(open_model(folder)), CtcSearch(read_model(tmp_path / "graph")):
        assert recogniser.row(logprobs)["words"] == ["bed", "fee", "dab", "c"]


@pytest.mark.parametrize("seed", range(8))
def test_skipping_blanks_changes_nothing_and_the_best_path_is_a_ctc_path_of_its_words(search, monkeypatch, seed):
    rng, frames = np.random.default_rng(seed), []
    for word in rng.choice(["FEE", "BED", "C", "FACE", "ADD"], 4):
        for letter in f"{word}|":
            frames += [letter] * rng.integers(1, 3) + ["_"] * rng.integers(1, 6)
    logprobs = scores(frames, sure=1 - 1e-7)
    skipping = search.row(logprobs)
    tokens = search.model.hmm.transitions.pdf[skipping["alignment"]]
    assert tokens.tolist() == logprobs.argmax(axis=1).tolist()
    monkeypatch.setattr(blank_frames, "_SURELY_BLANK", 1.0)
    whole = search.row(logprobs)
    greedy = CtcGreedy(search.model).row(logprobs)
    assert skipping["words"] == whole["words"] == [word.lower() for word in greedy["words"]]
    for name in "word_starts", "word_ends":
        assert skipping[name].tolist() == whole[name].tolist() == (greedy[name] // 2).tolist()


def test_a_doubtful_word_has_a_rival_in_the_lattice_and_half_the_confidence(search):
    logprobs = scores("B E D | C/A A/B D/_ _".split(), sure=1 - 1e-7)  # noqa: SIM905
    wide = CtcSearch(replace(search.model, search=search.model.search.changed(lattice_beam=12)))
    hypothesis = wide.search(wide.for_finish(ctc.BestTokens.of(logprobs, 48)))
    assert {"cad", "ab"} <= {search.model.graph.words[word] for word in hypothesis.lattice.word}
    assert len(best_path(hypothesis.lattice, search.model.scales).labels) == len(logprobs)
    first, second = wide.row(logprobs)["word_confidences"]
    assert second < 0.85 < first


def test_lattices_are_tuned_rescored_combined_and_streamed(
    folder, tone_data, tone_model, tone_corpus, tmp_path, capsys
):
    (tmp_path / "text").write_text("Cad, fee; bed 2 C.\nZebra ab deaf face\n" * 20)
    with pytest.raises(SystemExit):
        main(
            [
                "import",
                "hf",
                str(folder),
                str(tmp_path / "m"),
                f"--lm-text={tmp_path}/text",
                f"--dev={tone_data}/dev",
                "--workers=0",
            ]
        )
    printed = capsys.readouterr()
    assert "WER on dev" in printed.out
    assert "are left out: 2, Zebra" in printed.err
    assert not (tmp_path / "m/tuning").exists()
    assert transformers.AutoModelForCTC.from_pretrained(tmp_path / "m").config.vocab_size == len(LETTERS)

    sstream.train_neural_lm(tmp_path / "text", tmp_path / "neural", width=16, epochs=1)
    lms, model = [tone_data / "lm.arpa", tmp_path / "neural"], tmp_path / "m"
    first = sstream.decode(model, tone_corpus, layer="ctc", cluster=HERE)
    later = sstream.rescore(model, tone_corpus, layer="ctc", lm=lms, out_layer="later", cluster=HERE)
    at_once = sstream.decode(model, tone_corpus, layer="once", rescore_lm=lms, cluster=HERE)
    assert rows(later) != rows(first)
    assert [row["words"] for row in rows(later)] == [row["words"] for row in rows(at_once)]
    assert "<unk>" not in {word for row in rows(first) for word in row["words"]}

    sstream.decode(tone_model, tone_corpus, layer="own", cluster=HERE)
    sstream.combine(tone_corpus, layers=["own", "ctc"], out_layer="both", weight=0.1, cluster=HERE)
    assert sstream.score(tone_corpus, layer="both").wer < 15 < sstream.score(tone_corpus, layer="ctc").wer
    batch = next(iter(sstream.Stream(tone_corpus, layer="ctc", weighting=sstream.Weighting(exponent=1), subsample=2)))
    assert batch.weights.any()
    assert batch.targets.max() < len(LETTERS)


def test_actors_need_neither_the_folder_nor_a_shared_disk(proxy, folder, tone_data, tmp_path):
    corpus = sstream.pack(tone_data / "dev", "s3://bucket/corpus", shard_size=2)
    copy = shutil.copytree(folder, tmp_path / "copy")

    class Cluster(sstream.Cluster):
        def run(self, job, title):
            shutil.rmtree(copy)
            return super().run(job, title)

    with Cluster(1) as cluster:
        layer = sstream.decode(copy, corpus, layer="ctc", cluster=cluster)
    local = sstream.decode(folder, sstream.pack(tone_data / "dev", tmp_path / "local"), layer="ctc", cluster=HERE)
    assert [row["words"] for row in rows(layer)] == [row["words"] for row in rows(local)]


def spoil(folder, fault):
    config = json.loads((folder / "config.json").read_text())
    if fault == "pickle":
        (folder / "model.safetensors").rename(folder / "pytorch_model.bin")
    elif fault == "no head":
        weights = safetensors.torch.load_file(folder / "model.safetensors")
        safetensors.torch.save_file(
            {k: w for k, w in weights.items() if "lm_head" not in k}, folder / "model.safetensors"
        )
    elif fault == "encoder":
        config["architectures"] = ["Wav2Vec2ForPreTraining"]
    elif fault == "own code":
        config |= {"model_type": "own", "auto_map": {"AutoConfig": "own.Config", "AutoModelForCTC": "own.Model"}}
        (folder / "own.py").write_text(f"open({str(folder / 'ran')!r}, 'w')")
    elif fault == "cut short":
        (folder / "model.safetensors").write_bytes((folder / "model.safetensors").read_bytes()[:5000])
    else:
        (folder / "README.md").write_text("---\nlanguage: [en, no]\n---\n")
    (folder / "config.json").write_text(json.dumps(config))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("pickle", "has no model.safetensors"),
        ("no head", "has no trained CTC head"),
        ("encoder", "has no CTC head"),
        ("own code", "own code is never run"),
        ("cut short", "cannot be loaded"),
        ("language", "does not have the language 'de'. It has en, no"),
    ],
)
def test_a_model_that_cannot_be_used_is_refused_with_the_cause(folder, tone_corpus, tmp_path, fault, message):
    spoil(copy := shutil.copytree(folder, tmp_path / "copy"), fault)
    with pytest.raises(InputError, match=message):
        sstream.decode(copy, tone_corpus, layer="ctc", language="de", cluster=HERE)
    assert not (copy / "ran").exists()


def test_what_a_pretrained_model_cannot_do_is_explained(folder, imported, tone_corpus):
    with pytest.raises(InputError, match="run `sstream import hf` with --lm"):
        sstream.decode(folder, tone_corpus, layer="ctc", beam=5, cluster=HERE)
    with pytest.raises(InputError, match="does not align or train"):
        sstream.align(imported, tone_corpus, layer="aligned", cluster=HERE)
