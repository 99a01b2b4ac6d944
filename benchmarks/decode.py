"""Our search beside Kaldi's, on one graph and one set of log-likelihoods, on one core.

    python benchmarks/decode.py MODEL CORPUS [--every N]

CORPUS is packed and transcribed. FasterDecoder comes from the extra `bench`; latgen-faster-mapped is run if it is
on PATH. Times are processor time, without loading the graph. The programs take turns shard by shard, so that a
change in the machine's speed falls on all alike.
"""

from __future__ import annotations

import argparse
import resource
import shutil
import subprocess
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import kaldi_decoder
import kaldifst
import numpy as np
from targets import Targets

import sstream
from shard_tools.storage import locate
from sstream.confidence.frames import frame_confidences
from sstream.confidence.homophones import homophone_confidences
from sstream.extraction.adapt import model_features
from sstream.fst.fst import encode_fst
from sstream.kaldi.lattices import read_lattices
from sstream.kaldi.tables import encode_matrix
from sstream.kaldi.transition_model import format_transitions
from sstream.lattice import word_lattice
from sstream.lattice.codec import encode_lattice
from sstream.lattice.lattice import Lattice
from sstream.lattice.mbr import mbr_words
from sstream.lattice.oracle import oracle_errors
from sstream.lattice.paths import best_arcs, best_path
from sstream.models.folder import read_model
from sstream.models.model import Model
from sstream.recognisers.graph_search import Decoder
from sstream.recognisers.scoring import Scoring
from sstream.search.settings import SearchSettings
from sstream.stream.feature_layer import ShardFeatures

LATGEN = "latgen-faster-mapped"


class Bench:
    def __init__(self, model: Model, folder: Path) -> None:
        self.model, self.folder = model, folder
        self.search = SearchSettings(
            beam=13, lattice_beam=6, max_active=7000, acoustic_scale=model.search.acoustic_scale
        )
        self.totals: Counter[str] = Counter()
        self.decoder = Decoder(model.graph, model.hmm.boundaries, self.search)
        fst = model.graph.to_fst()
        (folder / "HCLG.fst").write_bytes(encode_fst(fst))
        (folder / "final.mdl").write_text(format_transitions(model.hmm.transitions))
        # FasterDecoder's wrapper reads column `label - 1`, so its copy of the graph has pdfs for labels.
        labels = fst.arcs["ilabel"]
        fst.arcs["ilabel"] = np.where(labels > 0, model.hmm.transitions.pdf[labels] + 1, 0)
        (folder / "pdfs.fst").write_bytes(encode_fst(fst))
        self._pdf_graph = kaldifst.StdConstFst.read(str(folder / "pdfs.fst"))
        options = kaldi_decoder.FasterDecoderOptions(beam=self.search.beam, max_active=self.search.max_active)
        word_lattice.cut_into_words = self.timed("alignment seconds")(word_lattice.cut_into_words)
        self._faster = kaldi_decoder.FasterDecoder(self._pdf_graph, options)

    @contextmanager
    def timed(self, name: str) -> Iterator[None]:
        started = time.thread_time()
        yield
        self.totals[name] += time.thread_time() - started

    def run_ours(self, loglikes: np.ndarray, reference: np.ndarray) -> None:
        homophone_ids = self.model.homophone_ids
        with self.timed("our seconds"):
            lattice = self.decoder(loglikes).lattice
        with self.timed("confidence seconds"):
            path = best_path(lattice, self.search.scales)
            arcs = best_arcs(lattice, lattice.costs(self.search.scales))
            mbr_words(lattice, self.search.scales, arcs)
            homophone_confidences(lattice, self.search.scales, homophone_ids, arcs)
            frame_confidences(lattice, self.search.scales, self.model.hmm.transitions.pdf, path.labels)
        self.totals["our bytes"] += len(encode_lattice(lattice))
        self._judge("our", lattice, reference)

    def run_faster_decoder(self, loglikes: np.ndarray) -> None:
        decodable = kaldi_decoder.DecodableCtc(self.search.acoustic_scale * loglikes)
        with self.timed("faster seconds"):
            self._faster.decode(decodable)
            _, path = self._faster.get_best_path()
        weight = kaldifst.get_linear_symbol_sequence(path)[-1]
        self.totals["faster cost"] += weight.value1 + weight.value2

    def run_latgen(self, matrices: list[np.ndarray], references: list[np.ndarray]) -> None:
        self.totals["latgen seconds"] -= self._latgen_seconds([])
        self.totals["latgen seconds"] += self._latgen_seconds(matrices)
        self.totals["latgen bytes"] += (self.folder / "lat.ark").stat().st_size
        sizes = self.model.hmm.transitions.labels, len(self.model.graph.words)
        for (_, lattice), reference in zip(read_lattices(self.folder / "lat.ark", *sizes), references, strict=True):
            self._judge("latgen", lattice, reference)

    def _latgen_seconds(self, matrices: list[np.ndarray]) -> float:
        (self.folder / "in.ark").write_bytes(b"".join(encode_matrix(f"u{n}", m) for n, m in enumerate(matrices)))
        options = [f"--{key.replace('_', '-')}={value}" for key, value in self.search if key != "determinize"]
        command = [LATGEN, *options, "--allow-partial=true", "final.mdl", "HCLG.fst", "ark:in.ark", "ark:lat.ark"]
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        subprocess.run(command, cwd=self.folder, capture_output=True, check=bool(matrices))
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before

    def _judge(self, who: str, lattice: Lattice, reference: np.ndarray) -> None:
        self.totals[f"{who} cost"] += best_path(lattice, self.search.scales).costs(self.search.scales).sum()
        self.totals[f"{who} oracle"] += oracle_errors(lattice, reference)


def batches(model: Model, corpus: sstream.Corpus, folder: Path, every: int) -> Iterator[tuple[list, list]]:
    """For each shard, the log-likelihoods and the reference word ids."""
    layer = model_features(locate(folder / "features"), model, corpus, sstream.Cluster(0), cached=True)
    ids = {word.casefold(): number for number, word in enumerate(model.graph.words)}
    for shard in corpus.shards:
        features, numbers = ShardFeatures(layer, shard), range(0, shard.utterances, every)
        texts = (features.utterances[n].text.casefold().split() for n in numbers)
        references = [np.array([ids.get(word, -1) for word in words]) for words in texts]
        yield Scoring(model).forward([features[n] for n in numbers]), references


def report(totals: Counter[str], frame_seconds: float) -> None:
    targets, frames, ours = Targets(), totals["frames"], totals["our seconds"]
    targets.show("seconds of speech", frames * frame_seconds)
    targets.show("our seconds, to determinised and word-aligned lattices", ours)
    targets.show("FasterDecoder's seconds, to one best path", totals["faster seconds"])
    targets.check("speed over FasterDecoder", totals["faster seconds"] / ours, at_least=2)
    targets.check(
        "best-path cost a frame above FasterDecoder",
        (totals["our cost"] - totals["faster cost"]) / frames,
        at_most=0.001,
    )
    # Word alignment is also the first half of our determinisation, so it is counted on either side.
    alignment, confidences = totals["alignment seconds"], totals["confidence seconds"]
    targets.show("time of confidences over that of aligned lattices", confidences / ours)
    targets.check(
        "time of word alignment and confidences over the rest",
        (alignment + confidences) / (ours - alignment),
        at_most=0.15,
    )
    targets.show("our lattice oracle WER", 100 * totals["our oracle"] / totals["words"])
    if "latgen seconds" in totals:
        targets.show(f"{LATGEN}'s seconds", totals["latgen seconds"])
        targets.check(f"speed over {LATGEN}", totals["latgen seconds"] / ours, at_least=5)
        targets.check(
            f"best-path cost a frame above {LATGEN}",
            (totals["our cost"] - totals["latgen cost"]) / frames,
            at_most=0.001,
        )
        targets.check(
            "oracle WER points above Kaldi's",
            100 * (totals["our oracle"] - totals["latgen oracle"]) / totals["words"],
            at_most=0,
        )
        targets.check("size of lattices over Kaldi's", totals["our bytes"] / totals["latgen bytes"], at_most=0.5)
    targets.finish()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("corpus")
    parser.add_argument("--every", type=int, default=1, help="use every Nth utterance")
    arguments = parser.parse_args()
    model, corpus = read_model(arguments.model), sstream.Corpus.open(arguments.corpus)
    with tempfile.TemporaryDirectory() as name:
        bench = Bench(model, Path(name))
        for number, (matrices, references) in enumerate(batches(model, corpus, Path(name), arguments.every)):
            if number == 0:  # loads the kernels
                bench.run_ours(matrices[0], references[0])
                bench.totals.clear()
            for loglikes, reference in zip(matrices, references, strict=True):
                bench.totals.update(frames=len(loglikes), words=len(reference))
                bench.run_ours(loglikes, reference)
                bench.run_faster_decoder(loglikes)
            if shutil.which(LATGEN):
                bench.run_latgen(matrices, references)
    report(bench.totals, model.frame_seconds)


if __name__ == "__main__":
    main()
