"""Write the files that pin the release 496d904. It ran once, with that release's code: never change what it wrote.

python -m tests.released.write_496d904 tests/released/496d904
"""

import json
import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np

import sstream
from tests.released.streams import FIRST_STREAMS, pin_streams
from tests.released.surface import surface
from tests.support import tones

HERE = {"cluster": sstream.Cluster(0)}
SMALL = {"features": {"kind": "mfcc", "bins": 23, "transform": "fmllr"}, "gmm.gaussians": 40, "network.width": 24}
FAMILIES = {
    "frame": {"sequence.criterion": "smbr", "sequence.epochs": 1},
    "lfmmi": {
        "criterion.kind": "lfmmi",
        "lfmmi": {"chunk_frames": 60, "tied_states": 24},
        "train.seed": {"epochs": 16, "learning_rate": 0.01, "batch_frames": 240},
        "train.initial": {"epochs": 16, "learning_rate": 0.01, "batch_frames": 240},
    },
}


def write_models(work, out):
    tones.write_all(work)
    for name, settings in FAMILIES.items():
        tones.selftrain(work, work / name, SMALL | settings, oracle_text=work / "oracle.text")
        shutil.copytree(work / name / "models/final", out / "models" / name)
    (out / "run").mkdir()
    for name in "results.json", "analysis.json":
        content = json.loads((work / "frame" / name).read_text().replace(str(work), "/data"))
        (out / "run" / name).write_text(json.dumps(content | ({"samples": []} if "samples" in content else {})))
    shutil.copy(next((work / "frame/stages").glob("train-seed-????????????????/checkpoint.safetensors")), out)
    lines = [line.split(maxsplit=1)[1] for line in (work / "transcribed/text").read_text().splitlines()]
    (work / "sentences.txt").write_text("\n".join(lines))
    sstream.train_neural_lm(work / "sentences.txt", out / "neural.lm", width=16, epochs=1)
    sstream.train_lm(work / "sentences.txt", out / "bigram.arpa", order=2)


def write_layers(corpus, out):
    """Calling this on a corpus whose layers are half done finishes them."""
    frame, lfmmi, lms = out / "models/frame", out / "models/lfmmi", [out / "bigram.arpa", out / "neural.lm"]
    sstream.extract_features(corpus, layer="fbank", settings={"bins": 16}, **HERE)
    sstream.extract_features(corpus, layer="features", model=frame, **HERE)
    for prefix, model in ("", frame), ("lfmmi-", lfmmi):
        sstream.align(model, corpus, layer=f"{prefix}aligned", **HERE)
        sstream.decode(model, corpus, layer=f"{prefix}decoded", beam=15, **HERE)
    sstream.rescore(frame, corpus, layer="decoded", lm=lms, out_layer="rescored", **HERE)
    names = ["network", "oracle_word", "scaled_frame"]
    sstream.add_confidences(
        frame, corpus, layer="decoded", out_layer="more", confidences=names, truth="aligned", **HERE
    )
    sstream.combine(corpus, layers=["decoded", "lfmmi-decoded"], out_layer="combined", **HERE)
    sstream.align(frame, corpus, layer="realigned", words="combined", **HERE)
    sstream.import_ctm(corpus, out / "words.ctm", layer="ctm")


def main(out):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        work = Path(folder)
        write_models(work, out)
        source = tones.write_directory(work / "few", tones.make_utterances("few", 4, np.random.default_rng(1)))
        corpus = sstream.pack(source, out / "corpus", shard_size=2)
        shutil.rmtree(out / "corpus/packing")
        sstream.decode(out / "models/frame", corpus, layer=work / "first", **HERE)
        sstream.export(corpus, out / "words.ctm", layer=work / "first", format="ctm")
    write_layers(corpus, out)
    for folder in out.glob("corpus/layers/*/**/pass?"):  # The fMLLR statistics are large, so one layer of them is kept.
        if folder != out / "corpus/layers/features/pass1":
            shutil.rmtree(folder)
    sstream.subset(corpus, out / "subset", ids=["few001", "few002"])
    expected = {"words": {}, **pin_streams(out, FIRST_STREAMS)}
    for path in sorted((out / "corpus/layers").iterdir()):
        if (layer := sstream.Layer.open(corpus, path.name)).kind != "features":
            expected["words"][path.name] = list(layer.rows("words", "word_starts", "word_ends"))
    (out / "expected.json").write_text(json.dumps(expected))
    (out / "surface.txt").write_text("".join(f"{line}\n" for line in surface()))


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
