"""What each number type costs a pretrained model in accuracy, and what it gains in speed.

    python benchmarks/precision.py MODEL CORPUS... [--types float32 bfloat16 int8] [--keep FOLDER]

Each CORPUS is packed and transcribed. The first type is the one that the others are compared with. The type that `auto`
chooses on this device must make under 2% more errors. Times are those of this process, without loading the model.
"""

from __future__ import annotations

import argparse
import tempfile
import time
from pathlib import Path

from targets import Targets

import sstream
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.files import open_model
from sstream.pretrained.precision import number_type_of
from sstream.recognisers import recogniser_for
from sstream.runner.job import fill_shard
from sstream.runner.runtime import Runtime
from sstream.steps.decode import DecodeJob


def decode(model: PretrainedModel, corpus: sstream.Corpus, folder: Path) -> tuple[sstream.Layer, float]:
    """Return the layer, and the seconds that it took once the model was loaded."""
    job = DecodeJob(recogniser_for(model).start_layer(corpus, folder), model, None)
    list(job.rows(corpus.shards[0], [0]))
    started = time.perf_counter()
    for shard in corpus.shards:
        fill_shard(job, shard)
    return job.layer, time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("corpora", nargs="+", type=Path)
    parser.add_argument("--types", nargs="+", default=["float32", "bfloat16", "int8"])
    parser.add_argument("--language", default="en")
    parser.add_argument("--keep", help="keep the layers in this folder")
    arguments, targets = parser.parse_args(), Targets()
    model = open_model(arguments.model, arguments.language)
    with tempfile.TemporaryDirectory() as scratch:
        for path in arguments.corpora:
            corpus, wers = sstream.Corpus(path), []
            for kind in arguments.types:
                name = f"{path.name}, {kind}"
                layer, seconds = decode(
                    model.in_precision(kind), corpus, Path(arguments.keep or scratch, f"{path.name}-{kind}")
                )
                wers.append(sstream.score(corpus, layer=layer.location).wer)
                targets.show(f"{name}: share of real time", seconds / corpus.seconds)
                targets.show(f"{name}: WER", wers[-1])
                targets.show(f"{name}: utterances that are not ok", len(corpus) - layer.totals()["statuses"]["ok"])
                if len(wers) > 1 and kind == number_type_of(model, Runtime()):
                    targets.check(f"{name}: more errors, in percent", 100 * (wers[-1] / wers[0] - 1), at_most=2)
    targets.finish()


if __name__ == "__main__":
    main()
