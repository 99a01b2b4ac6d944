"""Synthetic Kaldi data directories: many voices in different rooms, saying short words that are easy to confuse."""

from __future__ import annotations

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.signal
import soundfile
import soxr

from sstream.demo.espeak import Synthesizer
from sstream.progress import Progress

SAMPLE_RATE = 16000
WORDS = """
    back bad bag bat bed bell big bill bit boat book cat coal coat cold cook dog duck fan feet fell fill fine five
    four game gate goat gold hat head hill kit lake late light line lock look luck main man map meat men mile moon
    name net night nine note one pan pen pin red rice ride road rock run sand seat seed sell seven sheep ship shoe
    side six soon sun tail ten three time two vine wet wide win zoo
""".split()  # noqa: SIM905

# For each split: the number of speakers, and the number of utterances per speaker.
SPLITS = {"transcribed": (5, 14), "untranscribed": (60, 8), "dev": (12, 6), "test": (16, 6)}

_VARIANTS = [f"m{n}" for n in range(1, 8)] + [f"f{n}" for n in range(1, 6)]


class _Speaker(NamedTuple):
    """A random voice in a random room.

    `size` scales the spectrum as a shorter or longer vocal tract would, and `room` is an impulse response.
    """

    voice: str
    words_per_minute: int
    pitch: int
    size: float
    room: np.ndarray
    noise_db: float

    @classmethod
    def draw(cls, rng: np.random.Generator) -> _Speaker:
        echo = 0.04 * rng.standard_normal(1600) * np.exp(-np.arange(1600) / rng.uniform(100, 400))
        room = np.concatenate([[1.0], rng.uniform(-0.4, 0.4, 2), echo])
        voice = f"en-us+{rng.choice(_VARIANTS)}"
        speed, pitch = int(rng.integers(140, 190)), int(rng.integers(25, 75))
        return cls(voice, speed, pitch, rng.uniform(0.88, 1.12), room, rng.uniform(-16, -4))

    def say(self, synthesizer: Synthesizer, words: list[str], rng: np.random.Generator) -> np.ndarray:
        dry = synthesizer.say(" ".join(words), self.voice, self.words_per_minute, self.pitch)
        dry = np.pad(soxr.resample(dry, synthesizer.sample_rate * self.size, SAMPLE_RATE), SAMPLE_RATE // 6)
        wet = scipy.signal.fftconvolve(dry, self.room)[: len(dry)]
        return 0.05 * (wet / wet.std() + 10 ** (self.noise_db / 20) * rng.standard_normal(len(wet)))


def synthesize(folder: Path) -> None:
    """Write a data directory for each of `SPLITS`, `lexicon.txt` and `lm.arpa`."""
    synthesizer, rng = Synthesizer(), np.random.default_rng(0)
    with Progress("Synthesising speech", sum(speakers for speakers, _ in SPLITS.values())) as progress:
        for split, (speakers, utterances) in SPLITS.items():
            (folder / split / "audio").mkdir(parents=True, exist_ok=True)
            tables: dict[str, list[str]] = {"wav.scp": [], "utt2spk": [], "text": []}
            for number in range(speakers):
                speaker, name = _Speaker.draw(rng), f"{split}{number:02d}"
                for key in (f"{name}-{n:02d}" for n in range(utterances)):
                    words = rng.choice(WORDS, rng.integers(4, 9)).tolist()
                    samples = speaker.say(synthesizer, words, rng)
                    soundfile.write(folder / split / "audio" / f"{key}.flac", samples, SAMPLE_RATE)
                    for table, value in zip(tables.values(), (f"audio/{key}.flac", name, " ".join(words)), strict=True):
                        table.append(f"{key} {value}\n")
                progress.advance(1)
            if split == "untranscribed":
                del tables["text"]
            for file, lines in tables.items():
                (folder / split / file).write_text("".join(lines))
    (folder / "lexicon.txt").write_text("".join(f"{word} {' '.join(synthesizer.pronounce(word))}\n" for word in WORDS))
    unigrams = "".join(f"{-math.log10(len(WORDS) + 1):.4f} {word}\n" for word in [*WORDS, "</s>"])
    (folder / "lm.arpa").write_text(f"\\data\\\nngram 1={len(WORDS) + 2}\n\n\\1-grams:\n-99 <s>\n{unigrams}\n\\end\\\n")
