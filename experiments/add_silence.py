"""A copy of a data directory with more silence at both ends of every utterance.

    python experiments/add_silence.py SOURCE OUT SECONDS

The silence is noise with the spectrum of the utterance's own quietest tenth, so that it sounds like its room.
"""

import shutil
import sys
from pathlib import Path

import numpy as np
import scipy.signal
import soundfile

from shard_tools.text import read_table

WINDOW = 512


def room_noise(samples: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    power = scipy.signal.spectrogram(samples, window="hann", nperseg=WINDOW, return_onesided=False)[2]
    quiet = power[:, np.argsort(power.sum(axis=0))[: max(power.shape[1] // 10, 1)]].mean(axis=1)
    response = np.fft.fftshift(np.fft.ifft(np.sqrt(quiet)).real)
    return scipy.signal.fftconvolve(rng.standard_normal(count + WINDOW - 1), response, "valid")


def main(source: Path, out: Path, seconds: float) -> None:
    shutil.copytree(source, out, copy_function=shutil.copyfile, ignore=shutil.ignore_patterns("audio", "wav.scp"))
    out.chmod(0o755)
    rng, lines = np.random.default_rng(0), []
    for number, (key, line) in enumerate(read_table(source / "wav.scp").items()):
        samples, rate = soundfile.read(source / line.text)
        before, after = (samples.mean() + room_noise(samples, round(seconds * rate), rng) for _ in range(2))
        soundfile.write(out / f"{number}.flac", np.concatenate([before, samples, after]), rate)
        lines.append(f"{key} {number}.flac\n")
    (out / "wav.scp").write_text("".join(lines))


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), Path(sys.argv[2]), float(sys.argv[3]))
