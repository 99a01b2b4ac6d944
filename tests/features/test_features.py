import io

import kaldi_native_fbank as knf
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import soundfile
import torch

import sstream
from sstream.extraction.features import FeatureJob
from sstream.features.augment import AugmentSettings, Distortion
from sstream.features.frontend import add_deltas
from sstream.features.frontends import frontend_for
from sstream.features.plp import plp_cepstra
from sstream.features.settings import FeatureSettings
from sstream.models.hybrid import HybridModel
from sstream.stream.feature_layer import ShardFeatures


def augment(features, lengths, settings, rng):
    return Distortion.draw(features.shape, lengths.numpy(), settings, rng).apply(features)


def compute_features(waveform, settings):
    return frontend_for(settings).compute(waveform).matrix


@pytest.mark.parametrize("rate", [8000, 16000, 22050])
@pytest.mark.parametrize("kind", ["fbank", "mfcc"])
def test_features_match_kaldi(kind, rate):
    rng = np.random.default_rng(0)
    waveform = (0.01 * rng.standard_normal(3 * rate) + 0.1 * np.sin(np.arange(3 * rate) / 9) + 0.02).astype(np.float32)
    options = knf.FbankOptions() if kind == "fbank" else knf.MfccOptions()
    options.frame_opts.dither, options.frame_opts.samp_freq, options.use_energy = 0, rate, False
    options.mel_opts.num_bins = 23
    peer = (knf.OnlineFbank if kind == "fbank" else knf.OnlineMfcc)(options)
    peer.accept_waveform(rate, waveform * 32768)
    peer.input_finished()
    expected = np.array([peer.get_frame(n) for n in range(peer.num_frames_ready)])
    ours = compute_features(waveform, FeatureSettings(kind=kind, bins=23, sample_rate=rate, dither=0))
    np.testing.assert_allclose(ours, expected, atol=5e-3)


def test_deltas_of_a_parabola():
    time = np.arange(20, dtype=np.float32)
    assert add_deltas(time[:, None] ** 2)[4:-4] == pytest.approx(
        np.column_stack([time**2, 2 * time, 2 + 0 * time])[4:-4]
    )


@pytest.mark.parametrize(
    ("samples", "status"),
    [
        (np.zeros(16000), "silent"),
        (0.1 * np.sin(np.arange(320)), "too_short"),
        (np.clip(5 * np.sin(np.arange(16000) / 9), -1, 1), "clipped"),
        (0.99 * np.sin(np.arange(16000) / 9), "ok"),
    ],
)
def test_odd_audio_gets_a_status_and_finite_features(samples, status):
    file = io.BytesIO()
    soundfile.write(file, samples, 16000, format="WAV")
    raw = frontend_for(FeatureSettings()).extract(file.getvalue())
    assert raw.status == status
    assert np.isfinite(raw.matrix).all()


@pytest.mark.parametrize(("shard_size", "cached"), [(100, False), (4, True), (1, False)])
def test_speakers_are_normalised_across_shards(tone_data, tmp_path, shard_size, cached):
    corpus = sstream.pack(tone_data / "test", tmp_path / "corpus", shard_size=shard_size)
    layer = sstream.Cluster(0).run(FeatureJob.create(corpus, "features", HybridModel(), cached), "Features")
    speakers = {}
    for shard in corpus.shards:
        features = ShardFeatures(layer, shard)
        for number, utterance in enumerate(features.utterances):
            speakers.setdefault(utterance.speaker, []).append(features[number])
    assert len(speakers) == 2
    for matrices in speakers.values():
        assert np.concatenate(matrices).mean(axis=0) == pytest.approx(0, abs=1e-4)
        assert np.concatenate(matrices).std(axis=0) == pytest.approx(1, abs=1e-4)
        assert np.abs(matrices[0].mean(axis=0)).max() > 0.01


def test_augmentation_moves_no_frame_and_leaves_padding_alone():
    features, lengths, rng = torch.zeros(50, 30, 40), torch.full([50], 20), np.random.default_rng(0)
    features[:, 12] = 1
    changed = augment(features, lengths, AugmentSettings(warp=0.2, band_masks=2, time_masks=1, colour=0), rng)
    assert changed.nonzero()[:, 1].unique().tolist() == [12]
    assert 0.4 < changed[:, 12].mean() < 0.8
    assert augment(features, lengths, AugmentSettings(), rng).nonzero()[:, 1].unique().tolist() == list(range(20))
    assert torch.equal(augment(features, lengths, AugmentSettings(warp=0, band_masks=0, colour=0), rng), features)


def test_time_masks_are_short_in_short_examples():
    settings = AugmentSettings(warp=0, band_masks=0, colour=0, time_masks=1, time_mask_frames=30, time_share=0.1)
    lengths = torch.tensor([50, 1000]).repeat(200)
    masked = lengths - augment(torch.ones(400, 1000, 1), lengths, settings, np.random.default_rng(0)).sum(dim=(1, 2))
    assert (masked[::2].max(), masked[1::2].max()) == (5, 30)


def test_plp_cepstra_are_those_of_the_all_pole_model():
    rng = np.random.default_rng(0)
    energies, hertz = np.exp(rng.normal(10, 2, (3, 23))), np.linspace(100, 7000, 23)
    w2 = (2 * np.pi * hertz) ** 2  # Hermansky's curve, in radians a second
    loudness = np.cbrt(energies * (w2 + 56.8e6) * w2**2 / ((w2 + 6.3e6) ** 2 * (w2 + 0.38e9)))
    for found, bands in zip(plp_cepstra(energies, hertz, 13), loudness, strict=True):
        r = np.fft.ifft([bands[0], *bands, bands[-1], *bands[::-1]]).real[:13]
        predictor = scipy.linalg.solve_toeplitz(r[:12], r[1:])
        power = (r[0] - predictor @ r[1:]) / np.abs(np.fft.rfft([1, *-predictor], 4096)) ** 2
        assert found == pytest.approx(np.fft.irfft(np.log(power))[:13], abs=3e-3)


def test_pitch_features_follow_a_rising_voice():
    time = np.arange(32000) / 16000
    waveform = 0.1 * scipy.signal.sawtooth(2 * np.pi * np.cumsum(np.where(time < 1, 120, 180)) / 16000)
    features = compute_features(waveform, FeatureSettings(kind="plp", bins=23, pitch=True))
    assert features.shape == (198, 16)
    assert features[110, 14] - features[90, 14] > np.log(1.5)
    assert features[:, 15].argmax() == pytest.approx(99, abs=3)
    assert compute_features(waveform[:300], FeatureSettings(pitch=True)).shape == (0, 43)
