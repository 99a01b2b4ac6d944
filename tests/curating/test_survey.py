"""The survey: measures, duplicates and leaks, and who leaves those out."""

import io
import json
import shutil

import numpy as np
import pytest
import soundfile
import soxr

import sstream
from shard_tools.audio.waveform import read_waveform
from shard_tools.errors import InputError
from sstream.exports.to_transcribe import most_useful
from sstream.surveying.copies import find_duplicates
from sstream.surveying.fingerprint import Fingerprint
from sstream.surveying.matching import find_matches
from sstream.surveying.quality import measure_quality
from tests.support import tones

HERE = sstream.Cluster(0)


def babble(seed, seconds=4.0, rate=16000):
    """Noise whose spectrum wanders, so that no two seeds sound alike."""
    rng, time = np.random.default_rng(seed), np.arange(round(seconds * rate)) / rate
    knots = np.arange(0, seconds + 0.2, 0.12)
    waves = (
        np.interp(time, knots, rng.random(len(knots)) ** 3) * np.sin(2 * np.pi * hertz * time)
        for hertz in rng.uniform(150, 3000, 60)
    )
    return (0.02 * sum(waves)).astype(np.float32)


@pytest.mark.parametrize("seed", range(3))
def test_the_search_finds_what_comparing_all_pairs_finds(seed):
    rng = np.random.default_rng(seed)
    sources = [babble(100 * seed + n, 6, 8000) for n in range(5)]
    pieces = [(int(rng.integers(5)), int(rng.choice([0, 7001, 13003])), rng.uniform(0.1, 2)) for _ in range(12)]
    pairs = find_matches(
        Fingerprint.decode(Fingerprint.of(gain * sources[n][at:][:32000]).encode()) for n, at, gain in pieces
    ).pairs
    wanted = {(a, b) for b in range(12) for a in range(b) if pieces[a][0] == pieces[b][0]}
    assert {pair[:2] for pair in pairs.tolist()} == wanted
    for first, second, shift, _ in pairs.tolist():
        assert shift * 256 == pytest.approx(pieces[second][1] - pieces[first][1], abs=400)


def test_of_very_many_copies_one_is_kept_whichever_is_best():
    matches = find_matches([Fingerprint.of(babble(0, 3, 8000))] * 30)
    assert find_duplicates(matches, np.arange(30)[::-1]) == dict.fromkeys(range(29), 29)


def test_quality_is_measured():
    rng, speech = np.random.default_rng(0), np.concatenate([np.zeros(16000), babble(0, 2)])
    noisy = measure_quality(speech + rng.normal(0, speech[16000:].std() / 10, len(speech)), 16000)
    assert noisy.snr_db == pytest.approx(21, abs=3) and noisy.bandwidth_hz > 7500 and noisy.clipped_share == 0
    assert noisy.level_db == pytest.approx(20 * np.log10(speech.std()), abs=0.2)
    call = soxr.resample(rng.normal(0, 0.05, 16000), 8000, 48000)
    assert measure_quality(np.rint(call * 32768) / 32768, 48000).bandwidth_hz == pytest.approx(4000, abs=200)
    assert measure_quality(0.3 * np.clip(40 * speech, -1, 1), 16000).clipped_share > 0.1


@pytest.fixture(scope="module")
def archive(real_speech_files, tmp_path_factory):
    folder, speech = tmp_path_factory.mktemp("archive"), [read_waveform(file, 16000) for file in real_speech_files]
    (folder / "audio").mkdir()
    (folder / "test").mkdir()
    for name, samples in zip("abcd", speech, strict=False):
        soundfile.write(folder / f"audio/{name}.flac", samples, 16000)
    soundfile.write(folder / "audio/a-again.mp3", 0.4 * soxr.resample(speech[0][9000:], 16000, 44100), 44100)
    soundfile.write(folder / "audio/b-call.ogg", soxr.resample(speech[1], 16000, 8000), 8000, "OPUS")
    soundfile.write(folder / "audio/<b>hum.wav", np.random.default_rng(0).normal(0, 0.02, 48000), 16000)
    soundfile.write(folder / "test/t.wav", speech[2][4000:-8000], 16000)
    shutil.copy(folder / "audio/<b>hum.wav", folder / "audio/zhum.wav")
    return sstream.pack(folder / "audio", folder / "corpus"), sstream.pack(folder / "test", folder / "test-corpus")


def test_duplicates_leaks_and_noise_are_found_and_left_out(archive, tmp_path, capsys):
    corpus, test = archive
    summary = sstream.survey(corpus, against=test, detector="hf:openai/whisper-tiny", cluster=HERE)
    rows = {row["id"]: row["survey"] for row in sstream.query(corpus, "SELECT id, survey FROM utterances").to_pylist()}
    found = {
        name: {key: row[name] for key, row in rows.items() if row[name]} for name in ("duplicate_of", "leaks_into")
    }
    assert found == {"duplicate_of": {"a-again": "a", "b-call": "b", "zhum": "<b>hum"}, "leaks_into": {"c": "t"}}
    assert rows["<b>hum"]["speech_share"] < 0.1 < 0.5 < rows["a"]["speech_share"] and rows["<b>hum"]["language"] is None
    assert list(summary.languages) == ["en"] and summary.problems["narrow band"].utterances == 1
    page = (corpus.location.path / "layers/survey/survey.html").read_text()
    assert (
        "&lt;b&gt;hum" in page
        and "<b>hum" not in page
        and page.count("<audio") >= 7
        and "http" not in page.split("base64")[0]
    )

    batches = sstream.Stream(corpus, features="waveform")
    assert {key for b in batches for key, row in zip(b.ids, b.weights, strict=True) if row.any()} == {
        "a",
        "b",
        "d",
        "<b>hum",
    }
    assert "3 duplicate and 1 leaked utterances have no weight" in capsys.readouterr().err
    (tmp_path / "words.ctm").write_text("".join(f"{key} 1 0.1 0.5 word 0.5\n" for key in rows))
    layer = sstream.import_ctm(corpus, tmp_path / "words.ctm", layer="words")
    assert {each.utterance.id for each in most_useful(layer, 9)} == {"a", "b", "d"}
    for name, keep_all, count in ("some", False, 4), ("all", True, 8):
        sstream.export(corpus, tmp_path / name, layer="words", format="nemo", keep_all=keep_all)
        assert len((tmp_path / name / "manifest.jsonl").read_text().splitlines()) == count
    # A copy whose original is not in a subset is all that the subset has of that audio.
    assert not sstream.Source(sstream.subset(corpus, tmp_path / "subset", ids=["a-again", "d"])).left_out
    # A second survey remembers the test set.
    assert sstream.survey(corpus, detector=None, cluster=HERE).problems["leak"].utterances == 1


def test_a_survey_needs_no_pretrained_model(tone_data, tmp_path, monkeypatch):
    monkeypatch.setattr("sstream.pretrained.loading._LIBRARIES", ("not_installed",))
    summary = sstream.survey(sstream.pack(tone_data / "dev", tmp_path / "corpus"), cluster=HERE)
    assert (
        not summary.languages
        and summary.problems["little speech"].utterances == summary.problems["duplicate"].utterances == 0
    )


def test_selftrain_leaves_out_what_dev_has_too(tone_data, tmp_path):
    speech = shutil.copytree(tone_data / "untranscribed", tmp_path / "speech")
    samples, rate = soundfile.read(tone_data / "dev/1.wav")
    soundfile.write(copy := io.BytesIO(), 0.5 * samples[300:], rate, format="WAV")
    (speech / "0.wav").write_bytes(copy.getvalue())
    settings = {"rounds": 0, "train.seed.epochs": 1}
    results = tones.selftrain(tone_data, tmp_path / "out", settings, untranscribed=speech)
    assert results["corpora"]["untranscribed"]["utterances"] == 31
    assert (
        "untranscribed000 as dev001" in json.dumps(results["left_out"])
        and "left out of training" in (tmp_path / "out/report.html").read_text()
    )
    with pytest.raises(InputError, match="nothing is left of the transcribed speech"):
        tones.selftrain(tone_data, tmp_path / "out", settings, dev=tone_data / "transcribed")


def test_a_brief_sound_matches_its_copy_and_not_the_speech_that_has_one_like_it():
    long = babble(0, 6, 8000)
    pieces = long, long[8192:12800], 0.5 * long[8192:12800]
    assert [pair[:2] for pair in find_matches(map(Fingerprint.of, pieces)).pairs.tolist()] == [(1, 2)]
