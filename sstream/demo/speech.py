"""Synthetic Kaldi data directories: many voices in different rooms, saying short words that are easy to confuse.

As in a real language, a word narrows down the next one. That lets a language model correct a teacher's errors, which is
what a student learns from. The transcribed speakers are recorded in quieter rooms than the rest.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.signal
import soxr

from shard_tools.audio.waveform import encode_audio
from shard_tools.outputs import Outputs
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
SPLITS = {"transcribed": (5, 14), "untranscribed": (60, 8), "dev": (12, 6), "test": (30, 6)}

_FOLLOWERS, _TEXT_SENTENCES = 24, 5000
_QUIET_DB, _NOISY_DB = (-22, -10), (-12, -2)  # the range of the noise, relative to the speech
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
    def draw(cls, rng: np.random.Generator, noise_db: tuple[int, int]) -> _Speaker:
        echo = 0.04 * rng.standard_normal(1600) * np.exp(-np.arange(1600) / rng.uniform(100, 400))
        room = np.concatenate([[1.0], rng.uniform(-0.4, 0.4, 2), echo])
        voice = f"en-us+{rng.choice(_VARIANTS)}"
        speed, pitch = int(rng.integers(140, 190)), int(rng.integers(25, 75))
        return cls(voice, speed, pitch, rng.uniform(0.88, 1.12), room, rng.uniform(*noise_db))

    def say(self, synthesizer: Synthesizer, words: list[str], rng: np.random.Generator) -> np.ndarray:
        dry = synthesizer.say(" ".join(words), self.voice, self.words_per_minute, self.pitch)
        dry = np.pad(soxr.resample(dry, synthesizer.sample_rate * self.size, SAMPLE_RATE), SAMPLE_RATE // 6)
        wet = scipy.signal.fftconvolve(dry, self.room)[: len(dry)]
        return 0.05 * (wet / wet.std() + 10 ** (self.noise_db / 20) * rng.standard_normal(len(wet)))


def _sentences(rng: np.random.Generator) -> Iterator[list[str]]:
    """Yield sentences of a made-up language, in which only some words can follow each word."""
    followers = {word: rng.choice(WORDS, _FOLLOWERS, replace=False) for word in WORDS}
    while True:
        words = [str(rng.choice(WORDS))]
        for _ in range(rng.integers(3, 8)):
            words.append(str(rng.choice(followers[words[-1]])))
        yield words


def synthesize(folder: Path, seed: int = 0) -> None:
    """Write a data directory for each of `SPLITS`, `lexicon.txt`, and last `text.txt` for the language model."""
    synthesizer, rng = Synthesizer(), np.random.default_rng(seed)
    sentences = _sentences(rng)
    voices = sum(speakers for speakers, _ in SPLITS.values())
    with Outputs() as outputs, Progress("Synthesising speech", voices) as progress:
        for split, (speakers, utterances) in SPLITS.items():
            tables: dict[str, list[str]] = {"wav.scp": [], "utt2spk": [], "text": []}
            for number in range(speakers):
                speaker = _Speaker.draw(rng, _QUIET_DB if split == "transcribed" else _NOISY_DB)
                name = f"{split}{number:02d}"
                for key in (f"{name}-{n:02d}" for n in range(utterances)):
                    words = next(sentences)
                    samples = speaker.say(synthesizer, words, rng)
                    outputs.write(folder / split / "audio" / f"{key}.flac", encode_audio(samples, SAMPLE_RATE))
                    for table, value in zip(tables.values(), (f"audio/{key}.flac", name, " ".join(words)), strict=True):
                        table.append(f"{key} {value}\n")
                progress.advance(1)
            if split == "untranscribed":
                del tables["text"]
            for file, lines in tables.items():
                outputs.write_text(folder / split / file, lines)
        lexicon = (f"{word} {' '.join(synthesizer.pronounce(word))}\n" for word in WORDS)
        outputs.write_text(folder / "lexicon.txt", lexicon)
        text = (" ".join(words) + "\n" for words in islice(sentences, _TEXT_SENTENCES))
        outputs.write_text(folder / "text.txt", text)
