"""Print a line of text for each audio file, with sherpa-onnx.

pip install sherpa-onnx soundfile
python example.py AUDIO...

The audio may be WAV, FLAC, Ogg or MP3, at any sample rate.
"""

import argparse
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import sherpa_onnx
import soundfile
from sherpa_onnx.lib import _sherpa_onnx

FOLDER = Path(__file__).resolve().parent
SETTINGS = json.loads((FOLDER / "example.json").read_text("utf-8"))
SHORTEST_SECONDS, LONGEST_SECONDS, PAUSE_SECONDS = 0.25, 30, 0.2


def load(network: str) -> Any:
    """The model type `omnilingual` is the one that gives a network the waveform."""
    model = sherpa_onnx.OfflineModelConfig(
        omnilingual=_sherpa_onnx.OfflineOmnilingualAsrCtcModelConfig(model=str(FOLDER / network)),
        tokens=str(FOLDER / "tokens.txt"),
    )
    config = sherpa_onnx.OfflineRecognizerConfig(model_config=model)
    if SETTINGS["graph"]:
        config.ctc_fst_decoder_config.graph = str(FOLDER / SETTINGS["graph"])
    return _sherpa_onnx.OfflineRecognizer(config)


def pieces(samples: np.ndarray, rate: int) -> Iterator[np.ndarray]:
    """Cut long audio at the quietest moment in the second half of each stretch."""
    longest, pause = LONGEST_SECONDS * rate, round(PAUSE_SECONDS * rate)
    while len(samples) > longest:
        energy = np.cumsum(np.square(samples[longest // 2 : longest], dtype=np.float64))
        cut = longest // 2 + int(np.argmin(energy[pause:] - energy[:-pause])) + pause // 2
        yield samples[:cut]
        samples = samples[cut:]
    yield np.pad(samples, (0, max(round(SHORTEST_SECONDS * rate) - len(samples), 0)))


def transcribe(recogniser: Any, words: list[str], file: str) -> str:
    """A model with `words` gives their numbers. One without spells its text in tokens."""
    try:
        with Path(file).open("rb") as audio:
            samples, rate = soundfile.read(audio, dtype="float32", always_2d=True)
    except (OSError, soundfile.SoundFileError) as error:
        sys.exit(f"{file} cannot be read as WAV, FLAC, Ogg or MP3: {error}")
    texts = []
    for piece in filter(np.any, pieces(samples.mean(axis=1), rate)):
        stream = recogniser.create_stream()
        stream.accept_waveform(rate, piece)
        recogniser.decode_stream(stream)
        heard = SETTINGS["between_words"].join(words[number] for number in stream.result.words) if words else None
        texts.append(stream.result.text if heard is None else heard)
    return " ".join(" ".join(texts).replace("▁", " ").split())


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, fromfile_prefix_chars="@"
    )
    parser.add_argument("audio", nargs="+")
    parser.add_argument("--int8", action="store_true", help="use model.int8.onnx")
    options = parser.parse_args()
    recogniser = load("model.int8.onnx" if options.int8 else "model.onnx")
    lines = (FOLDER / SETTINGS["words"]).read_text("utf-8").splitlines() if SETTINGS["words"] else []
    words = [line.rpartition(" ")[0] for line in lines]
    for file in options.audio:
        print(transcribe(recogniser, words, file))


if __name__ == "__main__":
    main()
