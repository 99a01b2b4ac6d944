"""A toy language that a whole recipe learns in seconds: each phone is a tone."""

import math

import numpy as np
import soundfile

import sstream

RATE = 8000
HERTZ = {"A": 300, "B": 550, "C": 900, "D": 1400, "E": 2100, "F": 3000}
LEXICON = {"ab": "A B", "cad": "C A D", "fee": "F E", "bed": "B E D", "deaf": "D E F", "c": "C", "face": "F A C"}
SPLITS = {"transcribed": 32, "untranscribed": 32, "dev": 8, "test": 12}
QUICK = {
    "rounds": 1,
    "features.kind": "fbank",
    "features.bins": 40,
    "features.transform": "none",
    "gmm.transform": "none",
    "gmm.monophone_passes": 8,
    "gmm.triphone_passes": 5,
    "gmm.tied_states": 30,
    "network.width": 32,
    "network.layers": 2,
    "train.seed.epochs": 8,
    "train.seed.batch_frames": 128,
    "train.initial.epochs": 4,
    "train.initial.batch_frames": 128,
    "train.retune.epochs": 1,
    "sequence.criterion": "none",
}


def say(words, rng, lexicon=LEXICON):
    pieces = [np.zeros(rng.integers(800, 1600))]
    for word in words:
        for phone in lexicon[word].split():
            time = np.arange(rng.integers(600, 1000)) / RATE
            pieces.append(0.2 * np.sin(2 * np.pi * HERTZ[phone] * time) * np.linspace(1, 0.3, len(time)))
        pieces.append(np.zeros(rng.choice([0, 800])))
    signal = np.concatenate([*pieces, np.zeros(800)])
    return signal + 0.01 * rng.standard_normal(len(signal))


def write_directory(folder, utterances):
    """`utterances` maps an id to (speaker, text or None, samples)."""
    folder.mkdir(parents=True)
    for number, (_, _, samples) in enumerate(utterances.values()):
        soundfile.write(folder / f"{number}.wav", samples, RATE)
    (folder / "wav.scp").write_text("".join(f"{key} {n}.wav\n" for n, key in enumerate(utterances)))
    (folder / "utt2spk").write_text("".join(f"{key} {speaker}\n" for key, (speaker, _, _) in utterances.items()))
    if texts := [f"{key} {text}\n" for key, (_, text, _) in utterances.items() if text is not None]:
        (folder / "text").write_text("".join(texts))
    return folder


def make_utterances(prefix, count, rng):
    sentences = [rng.choice(list(LEXICON), rng.integers(2, 6)).tolist() for _ in range(count)]
    return {f"{prefix}{n:03d}": (f"{prefix}-s{n // 6}", " ".join(s), say(s, rng)) for n, s in enumerate(sentences)}


def write_all(folder):
    rng = np.random.default_rng(0)
    for split, count in SPLITS.items():
        write_directory(folder / split, make_utterances(split, count, rng))
    (folder / "untranscribed" / "text").rename(folder / "oracle.text")
    (folder / "lexicon.txt").write_text("".join(f"{word} {phones}\n" for word, phones in LEXICON.items()))
    unigrams = "".join(f"{-math.log10(len(LEXICON) + 1):.4f} {word}\n" for word in [*LEXICON, "</s>"])
    (folder / "lm.arpa").write_text(f"\\data\\\nngram 1={len(LEXICON) + 2}\n\\1-grams:\n-99 <s>\n{unigrams}\\end\\\n")


def selftrain(data, out, overrides=None, **changes):
    arguments = {split: data / split for split in SPLITS} | {"lexicon": data / "lexicon.txt", "lm": data / "lm.arpa"}
    settings = QUICK | (overrides or {})
    return sstream.selftrain(**arguments | changes, out=out, overrides=settings, cluster=sstream.Cluster(0))
