"""Print a line of text for each audio file, with faster-whisper.

pip install faster-whisper
python example.py AUDIO...
"""

import argparse
import json
from pathlib import Path

from faster_whisper import WhisperModel

FOLDER = Path(__file__).resolve().parent
SETTINGS = json.loads((FOLDER / "example.json").read_text("utf-8"))
WINDOW_SECONDS = 30


def transcribe(model: WhisperModel, file: str) -> str:
    """Decode greedily, as sstream does. Longer audio needs timestamps, which tell where the next window starts."""
    options = {"beam_size": 1, "temperature": 0, "condition_on_previous_text": False, "no_speech_threshold": None}
    segments, audio = model.transcribe(file, **SETTINGS, **options, without_timestamps=True)
    if audio.duration > WINDOW_SECONDS:
        segments, _ = model.transcribe(file, **SETTINGS, **options)
    return " ".join("".join(segment.text for segment in segments).split())


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, fromfile_prefix_chars="@"
    )
    parser.add_argument("audio", nargs="+")
    parser.add_argument("--int8", action="store_true", help="round the weights to 8 bits while loading")
    options = parser.parse_args()
    model = WhisperModel(str(FOLDER), device="cpu", compute_type="int8" if options.int8 else "float32")
    for file in options.audio:
        print(transcribe(model, file))


if __name__ == "__main__":
    main()
