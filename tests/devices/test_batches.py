"""Batches give what utterances give alone on the CPU, and running out of memory only makes them smaller."""

import numpy as np
import pytest
import torch
import transformers

import sstream
from shard_tools.errors import InputError
from sstream.lang.tokens import Tokens
from sstream.models.inference import Scorer
from sstream.models.network import NetworkSettings, make_network
from sstream.pretrained.ctc import BestTokens, CtcModel, top_tokens
from sstream.pretrained.files import open_model
from sstream.pretrained.transducer import Emissions, GreedySearch, TransducerModel
from sstream.pretrained.whisper import Whisper, Window
from sstream.pretrained.whisper_timing import attention_scores, first_frames, median_of_seven
from sstream.recognisers import recogniser_for
from sstream.recognisers.transducer import emitted_words
from sstream.runner.batches import DeviceBatches
from sstream.runner.runtime import Runtime
from tests.support import tones
from tests.support.architectures import ARCHITECTURES, write_architecture, write_transducer
from tests.support.pretrained import write_whisper

META = torch.device("meta")
LAYER_NORM = {"feat_extract_norm": "layer", "do_stable_layer_norm": True, "conv_bias": True}


@pytest.fixture(scope="module")
def waveforms():
    """Their lengths differ by under a fifth, so that a CPU puts them into one batch."""
    rng = np.random.default_rng(0)
    speech = [tones.say(rng.choice(list(tones.LEXICON), 20), rng).astype(np.float32) for _ in range(5)]
    return [each[: 32000 - 1237 * n] + 0.05 * n for n, each in enumerate(speech)]


@pytest.fixture(scope="module")
def whisper(tmp_path_factory):
    return write_whisper(tmp_path_factory.mktemp("whisper"))


@pytest.mark.parametrize(
    ("architecture", "config"),
    [*((name, {}) for name in ARCHITECTURES), ("Wav2Vec2", LAYER_NORM), ("Wav2Vec2", {"add_adapter": True})],
)
def test_a_ctc_models_scores_do_not_depend_on_the_batch(architecture, config, waveforms, device, tmp_path):
    model = open_model(write_architecture(tmp_path / "model", architecture, **config))
    plain, batched = CtcModel(model), CtcModel(model, Runtime(device, "float32", batch_seconds=100))
    for waveform, best in zip(waveforms, batched.best_tokens(waveforms, 100), strict=True):
        expected = plain.logprobs(waveform)
        np.testing.assert_allclose(best.spread(expected.shape[1]), expected, atol=5e-3)


@pytest.mark.parametrize("number_type", ["float32", "bfloat16", "float16", "int8"])
@pytest.mark.parametrize("architecture", ["Wav2Vec2", "Parakeet"])
def test_each_number_type_is_near_float32(architecture, number_type, waveforms, device, tmp_path):
    wide = {"conv_dim": (256,) * 7} if architecture == "Wav2Vec2" else {}
    folder = write_architecture(tmp_path / "model", architecture, hidden_size=256, intermediate_size=256, **wide)
    plain, rounded = (
        CtcModel(open_model(folder)),
        CtcModel(open_model(folder).in_precision(number_type), Runtime(device)),
    )
    for waveform, best in zip(waveforms[:2], rounded.best_tokens(waveforms[:2], 1), strict=True):
        assert np.mean(best.numbers[:, 0] == plain.logprobs(waveform).argmax(axis=1)) > 0.85


def test_transformers_fetches_no_kernels_from_the_hub(tmp_path):
    assert not CtcModel(open_model(write_architecture(tmp_path / "model", "Parakeet"))).network.use_kernels


def test_the_tokens_that_stay_on_the_device_share_what_is_left():
    scores = BestTokens.of(np.log([[0.1, 0.6, 0.02, 0.25, 0.03]]), 2).spread(5)
    np.testing.assert_allclose(np.exp(scores), [[0.05, 0.6, 0.05, 0.25, 0.05]], rtol=1e-5)


@pytest.mark.parametrize("kind", ["TDT", "RNNT"])
def test_a_transducer_takes_the_steps_of_transformers(kind, waveforms, device, tmp_path):
    folder = write_transducer(tmp_path / "model", kind)
    network = getattr(transformers, f"ParakeetFor{kind}").from_pretrained(folder)
    extractor, utterances = transformers.AutoFeatureExtractor.from_pretrained(folder), [*waveforms, waveforms[0][:4000]]
    found = TransducerModel(open_model(folder), Runtime(device, "float32"))(utterances)
    for waveform, emissions in zip(utterances, found, strict=True):
        expected = network.generate(**extractor(waveform, sampling_rate=16000, return_tensors="pt"))
        assert emissions.tokens.tolist() == expected.sequences[0, 1:].tolist()
        assert emissions.durations.tolist() == expected.durations[0, 1:].tolist()
        assert emissions.frames.tolist() == expected.durations[0, :-1].cumsum(0).tolist()
    assert len(set(np.concatenate([each.tokens for each in found]))) > 3


def test_a_transducers_words_have_times_and_confidences_without_their_punctuation():
    tokens = Tokens(("▁he", "llo", ",", "▁you", "<blank>"), np.array([True] * 4 + [False]), 4, None)
    steps = [
        [4, 0, 1, 2, 4, 3, 4],
        np.log([0.9, 0.5, 0.8, 0.1, 0.5, 1, 0.3]),
        [0, 2, 3, 5, 6, 10, 10],
        [2, 1, 2, 1, 4, 0, 1],
    ]
    hello, you = emitted_words(Emissions(*map(np.array, steps)), tokens, 0.1)
    assert (hello.text, *hello[1:]) == ("hello,", pytest.approx(0.2), pytest.approx(0.5), pytest.approx(0.36))
    assert (you.text, *you[1:]) == ("you", pytest.approx(1), pytest.approx(1.1), pytest.approx(0.5))


@pytest.mark.parametrize(
    ("text", "language", "status"),
    [("all", "en", "ok"), ("первые", "ru", "ok"), ("первые", "en", "wrong_language"), ("half", "en", "missed_speech")],
)
def test_a_transducers_skipped_speech_and_other_scripts_get_a_status(real_speech, tmp_path, text, language, status):
    samples = max((samples for _, samples in real_speech), key=len)
    frames = np.arange(0, len(samples) // 1280 // (2 if text == "half" else 1), 4)
    emissions = Emissions(0 * frames, 0.0 * frames, frames, 0 * frames + 3)
    decoded = emissions, Tokens((f"▁{text}", "_"), np.array([True, False]), 1, None), 0.08
    recogniser = recogniser_for(open_model(write_transducer(tmp_path / "model"), language))
    assert recogniser.finish(decoded, (samples, 16000, "ok"))["status"] == status


def test_whisper_writes_the_same_on_a_device_and_in_any_batch(whisper, waveforms, device):
    windows = [Window(each) for each in waveforms]
    together = Whisper(open_model(whisper), Runtime(device, "float32")).recognise(windows, "en")
    for window, heard in zip(windows[:2], together, strict=False):
        [alone] = Whisper(open_model(whisper), Runtime("cpu", "float32")).recognise([window], "en")
        assert [word.text for word in heard.words] == ["Hello", "there,", "friend."]
        assert [word.confidence for word in heard.words] == pytest.approx([w.confidence for w in alone.words], abs=1e-3)
        assert heard.languages == pytest.approx(alone.languages, abs=1e-3)


@pytest.mark.parametrize("kind", ["tdnn", "tdnnf", "feedforward"])
@pytest.mark.parametrize("subsample", [1, 3])
def test_our_own_networks_score_joined_utterances_as_they_score_each(kind, subsample, device):
    network, rng = make_network(NetworkSettings(kind=kind, width=16), 5, 7, subsample).eval(), np.random.default_rng(0)
    utterances = [rng.normal(size=(frames, 5)).astype(np.float32) for frames in (1, 2, 3, 4, 3100, 50)]
    for features, scores in zip(utterances, Scorer(network, torch.device(device))(utterances), strict=True):
        padded = torch.from_numpy(np.pad(features, ((network.context,) * 2, (0, 0)), "edge"))
        np.testing.assert_allclose(scores, network(padded[None])[0].log_softmax(1).detach(), atol=1e-4)


def test_nothing_waits_for_the_host(waveforms, whisper, tmp_path):
    """On the meta device, reading a value raises an error, and so does mixing devices."""
    for architecture in "Wav2Vec2", "Parakeet":
        model = CtcModel(open_model(write_architecture(tmp_path / architecture, architecture)), Runtime("cpu"))
        logits, lengths = model._framing.network.to(META)(waveforms)
        assert top_tokens(logits, 3).shape == (5, logits.shape[1], 2, 3) and lengths.max() <= logits.shape[1]
    model = TransducerModel(open_model(write_transducer(tmp_path / "transducer")), Runtime("cpu"))
    parts = model._decoder.to(META), model._joint.to(META), model._config
    search = GreedySearch(*parts, torch.empty(9, 24, device=META), np.array([4, 5]))
    assert [search.step().shape for _ in range(2)] == [(4, 2)] * 2
    model = Whisper(open_model(whisper), Runtime("meta"))
    decoder = model.start([Window(each) for each in waveforms])
    logits, queries = decoder(torch.zeros(5, 4, dtype=torch.int64, device=META))
    assert decoder(model.choose(logits, is_first=True)[0][:, None])[0].shape == logits.shape
    assert attention_scores(queries[0], decoder.alignment_keys[0]).shape == (4, 1500)
    scorer = Scorer(network := make_network(NetworkSettings(width=16), 5, 7, 3).eval(), META)
    assert scorer.score_frames(torch.empty(30 + 2 * network.context, 5, device=META)).shape == (10, 7)


@pytest.mark.parametrize("seed", range(10))
def test_running_out_of_memory_halves_the_batch_and_loses_nothing(seed):
    seconds, sizes = np.random.default_rng(seed).uniform(1, 10, 200).tolist(), []

    def double(batch):
        assert batch == sorted(batch, reverse=True) and batch[-1] >= 0.8 * batch[0]
        sizes.append(len(batch) * batch[0])
        if sizes[-1] > 40:
            raise torch.OutOfMemoryError
        return [2 * each for each in batch]

    batches = DeviceBatches(torch.device("cpu"), 1000)
    assert batches.map(double, seconds, seconds) == [2 * each for each in seconds]
    assert 15 < batches.seconds <= 40 and sum(size > 40 for size in sizes) <= 4
    with pytest.raises(InputError, match="too little free memory for even 50 s"):
        batches.map(double, [50], [50])


def test_the_first_batch_on_a_gpu_measures_how_large_the_others_can_be(monkeypatch):
    gigabytes = {"memory_allocated": 2, "memory_reserved": 3, "max_memory_allocated": 3}
    for name, value in gigabytes.items():
        monkeypatch.setattr(torch.cuda, name, lambda device, value=value: value << 30)
    monkeypatch.setattr(torch.cuda, "reset_peak_memory_stats", lambda device: None)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (9 << 30, 12 << 30))
    sizes = DeviceBatches(torch.device("cuda"), 1).map(lambda batch: [len(batch)] * len(batch), [0] * 96, [10] * 96)
    assert sizes == [12] * 12 + [42] * 84  # 120 s took 1 GiB, and 35% of the 10 that are free is used.


@pytest.mark.parametrize("seed", range(8))
def test_word_timing_against_its_slow_twins(seed):
    scores = np.random.default_rng(seed).normal(size=(4, 6)).astype(np.float32)

    def paths(token, frame):
        if token == frame == 0:
            yield [(0, 0)]
        for before in (token - 1, frame - 1), (token - 1, frame), (token, frame - 1):
            yield from ([*path, (token, frame)] for path in (paths(*before) if min(before) >= 0 else ()))

    best = max(paths(3, 5), key=lambda path: sum(scores[cell] for cell in path))
    assert first_frames(scores).tolist() == [min(frame for row, frame in best if row == token) for token in range(4)]
    values = torch.randn(2, 3, 500, generator=torch.manual_seed(seed))
    assert torch.equal(median_of_seven(values)[..., 3:-3], values.unfold(2, 7, 1).median(dim=3).values)


@pytest.mark.parametrize("workers", [0, 2])
def test_decode_gives_the_words_of_the_cpu_and_says_where_it_ran(
    tone_model, tone_corpus, device, workers, tmp_path, capsys
):
    models = [tone_model, write_architecture(tmp_path / "ctc", "Parakeet"), write_transducer(tmp_path / "transducer")]
    with sstream.Cluster(workers) as cluster:
        for number, model in enumerate(models):
            on_cpu = sstream.decode(
                model, tone_corpus, layer=f"a{number}", device="cpu", float32=True, cluster=sstream.Cluster(0)
            )
            assert "Decoding on the CPU" in capsys.readouterr().err
            found = sstream.decode(model, tone_corpus, layer=f"b{number}", device=device, float32=True, cluster=cluster)
            assert ("GPU" in capsys.readouterr().err) == (device == "cuda")
            assert list(found.rows("words", "word_starts")) == list(on_cpu.rows("words", "word_starts"))
            assert found.totals()["words"] > 12


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_asking_for_a_gpu_that_is_not_there_is_refused_before_any_work(tone_data, tone_corpus):
    for device, message in ("cuda", "cannot be used, since torch .*--device cpu"), ("gpu", "'gpu' cannot be used"):
        with pytest.raises(InputError, match=message):
            sstream.decode("hf:never/fetched", tone_corpus, layer="new", device=device)
        with pytest.raises(InputError, match=message):
            sstream.transcribe("hf:never/fetched", tone_data / "test/0.wav", device=device)
    assert not (tone_corpus.location / "layers").children()
