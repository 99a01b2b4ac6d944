"""Write the files that pin the release 182c345. It ran once, with that release's code: never change what it wrote.

HF_HUB_OFFLINE=1 HF_HUB_CACHE=$(mktemp -d) python -m tests.released.write_182c345 tests/released/182c345

The pretrained models are tiny ones made here. They are put into the hub's cache, so that their names hold no path.
"""

import json
import os
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import scipy.signal
import soundfile

import sstream
from sstream.demo.espeak import Synthesizer
from tests.recipe.test_open_vocabulary import LETTERS, write_language
from tests.released.streams import SECOND_STREAMS, pin_streams
from tests.released.surface import surface
from tests.support import pretrained, tones

HERE = {"cluster": sstream.Cluster(0)}
CTC, WHISPER, ENCODER = (f"hf:pinned/{name}" for name in ("ctc", "whisper", "encoder"))
REVISION = "0123456789" * 4
FINETUNING = {"rounds": 0, "finetune.rank": 4, "train.seed.epochs": 2, "train.seed.learning_rate": 0.01}
# The sides of two calls. The first is in the language of `tones`, and the second in that of `write_language`.
TONE_CALLS = {"one": ["cad fee bed", "deaf face ab"], "two": ["fecabaf def", "bacaf fecadef"]}
SPOKEN_CALLS = {"one": ["Hello there, friend."] * 2, "two": ["Hello there, friend.", ""]}


def snapshot(name):
    repository = Path(os.environ["HF_HUB_CACHE"], f"models--{name.removeprefix('hf:').replace('/', '--')}")
    (repository / "refs").mkdir(parents=True)
    (repository / "refs/main").write_text(REVISION)
    return repository / "snapshots" / REVISION


def write_models(work, out):
    pretrained.write_whisper(snapshot(WHISPER))
    pretrained.write_ctc_model(snapshot(CTC))
    pretrained.write_ctc_model(snapshot(ENCODER), head="Model", hidden_size=32, conv_dim=(32,) * 7)
    tones.write_all(data := work / "tones")
    syllables = write_language(work / "syllables", LETTERS["Latin"])
    tones.selftrain(syllables, work / "subwords", {"train.initial.epochs": 8}, lexicon=None, lm=None)
    tones.selftrain(data, work / "encoder", {"features.bins": 24}, encoder=ENCODER)
    (text := data / "transcribed/text").write_text(text.read_text().replace("fee", "fée"))  # A letter that it lacks.
    speech = {role: data / role for role in ("transcribed", "untranscribed", "dev")}
    sstream.selftrain(finetune=CTC, out=work / "finetuned", overrides=FINETUNING, **speech, **HERE)
    for name, best in ("subwords", "final"), ("encoder", "final"), ("finetuned", "seed"):
        shutil.copytree(work / name / "models" / best, out / "models" / name)
    shutil.copy(next(work.glob("finetuned/stages/train-seed-????????????????/checkpoint.safetensors")), out)
    sstream.import_hf(CTC, out / "models/ctc-graph", lm=data / "lm.arpa")
    for name in "encoder", "finetuned":
        (out / "runs" / name).mkdir(parents=True)
        for file in (work / name).glob("*.json"):
            content = json.loads(file.read_text().replace(str(work), "/data"))
            content |= {"samples": []} if "samples" in content else {}
            (out / "runs" / name / file.name).write_text(json.dumps(content))


def write_calls(folder, calls, say):
    """Write a Kaldi data directory of stereo calls. A side without a sentence has faint noise."""
    folder.mkdir(parents=True)
    segments, texts = [], []
    for call, sentences in calls.items():
        sides = [say(sentence) for sentence in sentences]
        samples = 0.001 * np.random.default_rng(0).standard_normal((max(map(len, sides)), 2))
        for channel, (letter, side) in enumerate(zip("AB", sides, strict=True)):
            samples[: len(side), channel] += side
            segments.append(f"{call}-{letter} {call} 0 {len(samples) / tones.RATE} {letter}\n")
            texts += [f"{call}-{letter} {sentences[channel]}\n"] if sentences[channel] else []
        soundfile.write(folder / f"{call}.flac", samples, tones.RATE)
    (folder / "wav.scp").write_text("".join(f"{call} {call}.flac\n" for call in calls))
    (folder / "segments").write_text("".join(segments))
    (folder / "text").write_text("".join(texts))
    return folder


def write_corpora(work, out):
    rng, synthesizer = np.random.default_rng(1), Synthesizer()

    def in_tones(sentence):
        spelled = {word: " ".join(word.upper()) for word in sentence.split()}
        return tones.say(sentence.split(), rng, spelled | tones.LEXICON)

    def in_speech(sentence):
        samples = synthesizer.say(sentence, "en-us", 150, int(rng.integers(30, 70))) if sentence else np.zeros(100)
        return np.pad(scipy.signal.resample_poly(samples, tones.RATE, synthesizer.sample_rate), 2000)

    for name, calls, say in ("tones", TONE_CALLS, in_tones), ("spoken", SPOKEN_CALLS, in_speech):
        sstream.pack(write_calls(work / "sources" / name, calls, say), out / name, shard_size=2)
    shutil.copytree(work / "sources", out / "sources")


def write_layers(out):
    """Calling this on corpora whose layers are half done finishes them."""
    for name in "subwords", "encoder", "finetuned", "ctc-graph":
        sstream.decode(out / "models" / name, out / "tones", layer=name, **HERE)
    sstream.extract_features(out / "tones", layer="encoded", model=out / "models/encoder", **HERE)
    sstream.decode(CTC, out / "tones", layer="ctc", **HERE)
    sstream.decode(WHISPER, out / "spoken", layer="whisper", **HERE)


def layers_of_words(out):
    for path in sorted(out.glob("*/layers/*")):
        if (layer := sstream.Layer.open(sstream.Corpus.open(path.parents[1]), path.name)).kind != "features":
            yield path.name, layer


def rows(layer):
    language = ["language"] if str(layer.location).endswith("whisper") else []
    return list(layer.rows("status", "words", "word_starts", "word_ends", "word_confidences", *language))


def main(out):
    with tempfile.TemporaryDirectory() as folder:
        write_models(Path(folder), out)
        write_corpora(Path(folder), out)
    write_layers(out)
    expected = {"rows": {name: rows(layer) for name, layer in layers_of_words(out)}, **pin_streams(out, SECOND_STREAMS)}
    (out / "expected.json").write_text(json.dumps(expected))
    (out / "surface.txt").write_text("".join(f"{line}\n" for line in surface()))


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
