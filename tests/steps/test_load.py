"""A model in memory gives the words of the command."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soundfile
import soxr
import torch

import sstream
from tests.support.pretrained import write_ctc_model


@pytest.mark.parametrize("is_pretrained", [False, True])
def test_arrays_paths_and_threads_give_the_words_of_the_command(is_pretrained, tone_model, tone_data, tmp_path, capfd):
    folder = write_ctc_model(tmp_path / "ctc") if is_pretrained else tone_model
    files = [tone_data / f"test/{number}.wav" for number in range(6)]
    wanted = sstream.transcribe(folder, files)
    capfd.readouterr()
    model = sstream.load(folder)
    assert [each.text for each in model.transcribe(files)] == wanted
    with ThreadPoolExecutor(3) as pool:
        assert [each.text for each in pool.map(lambda file: model.transcribe(*soundfile.read(file)), files)] == wanted
    samples, rate = soundfile.read(files[0], dtype="int16")
    for form in samples, torch.from_numpy(samples)[None], np.stack([samples, samples], axis=1):
        result = model.transcribe(form, rate)
        assert [each.word for each in result.words] == wanted[0].split()
        assert all(
            0 <= each.start < each.end <= len(samples) / rate and 0 <= each.confidence <= 1 for each in result.words
        )
    if not is_pretrained:
        assert model.transcribe(soxr.resample(samples / 32768, rate, 44100), 44100).text == wanted[0]
    assert model.transcribe(np.zeros(16000), 16000).text == ""
    assert capfd.readouterr() == ("", "")


def test_unusable_arrays_are_refused(tone_model):
    model = sstream.load(tone_model)
    with pytest.raises(sstream.InputError, match="needs its sample_rate"):
        model.transcribe(np.zeros(8000))
    with pytest.raises(sstream.InputError, match="Expected a path, or samples"):
        model.transcribe([0.1, 0.2], 8000)
