"""An LF-MMI system: its own HMM and graph, and the training of its network."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from shard_tools.ahead import map_ahead
from shard_tools.corpus import Shard
from shard_tools.errors import InputError
from shard_tools.layer import Layer, LayerShard
from shard_tools.storage import Location, reading_threads
from sstream.features.settings import FRAME_SECONDS
from sstream.hmm.chain import SUBSAMPLE, chain_hmm
from sstream.hmm.hmm import Hmm
from sstream.hmm.phone_lm import PhoneLm, phone_sequence
from sstream.models import parts
from sstream.models.model import Model
from sstream.models.network import NetworkSettings, SplicedNetwork
from sstream.models.parts import Part
from sstream.models.symbols import read_symbols
from sstream.progress import Progress, note
from sstream.recipe.train import default_epochs, save_network, source_key
from sstream.status import Status
from sstream.stream.chunks import Chunks
from sstream.stream.feature_layer import ShardFeatures
from sstream.stream.source import Source
from sstream.stream.stream import Stream
from sstream.stream.supervision import Numerators, Splitting
from sstream.train.lfmmi import SHIFT, LfmmiObjective, LfmmiSettings
from sstream.train.loop import History, Trainer
from sstream.train.process_group import ProcessGroup
from sstream.train.settings import RuntimeSettings, TrainSettings

_TREE_HOURS, _PHONE_LM_HOURS = 10, 500


def chain_system(gmm: Model, aligned: Layer, features: Layer, settings: LfmmiSettings, folder: Location) -> Model:
    """`gmm` with an HMM for LF-MMI in place of its own, and as yet no graph. Its own stay, to adapt to speakers."""

    def utterances() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for shard in _sampled_shards(aligned, _TREE_HOURS):
            rows = aligned.read(shard, "status", "alignment")
            frames = ShardFeatures(features, shard)
            usable = (n for n in range(shard.utterances) if rows.value("status", n) == Status.OK)
            yield from ((frames[n], rows.array("alignment", n)) for n in usable)

    leaves = settings.tied_states or min(round(math.sqrt(aligned.corpus.seconds / FRAME_SECONDS)), 3000)
    kept = {f"adaptation_{name}": gmm.files[name] for name in ("hmm", "graph") if "adaptation" in gmm.files}
    model = replace(gmm, files=gmm.without("gmm", "graph").files | kept)
    return model.with_parts(folder, hmm=parts.store_hmm(chain_hmm(utterances(), gmm.hmm, leaves))).save(folder)


@dataclass(frozen=True)
class LfmmiTraining:
    """As `Training`. A source's lattices are those of its labelling, or else of its own layer."""

    base: Model
    sources: Sequence[Source]
    architecture: NetworkSettings | None
    settings: TrainSettings
    lfmmi: LfmmiSettings
    seed: int

    @property
    def identity(self) -> list[object]:
        start = self.architecture.model_dump() if self.architecture else self.base.part_hash("network")
        shared = self.lfmmi.model_dump(exclude={"supervision", "tolerance", "lm_scale", "beam"})
        data = [[*source_key(source), self._splitting(source)] for source in self.sources]
        return [data, self._evening, start, self.base.part_hash("hmm"), self.settings.model_dump(), shared, self.seed]

    def run(self, folder: Location, runtime: RuntimeSettings, group: ProcessGroup, title: str) -> History:
        base, settings, lm = self.base, self.settings, self._phone_lm()
        epochs = settings.epochs or default_epochs(self.sources)
        with torch.random.fork_rng(devices=[]), Progress(title, epochs) as progress:
            torch.manual_seed(self.seed)
            network = self._network()
            objective = LfmmiObjective(network, lm.graph(), self.lfmmi, chunked=not self._evening)
            trainer = Trainer(objective, settings, runtime, group, self.seed)
            history = trainer.train(self.stream(lm, network.context, group), epochs, folder, None, progress.update)
            progress.update(epochs, f"{epochs} epochs, loss {history[-1]['loss']:.3f}")
        if dropped := history[-1]["dropped"]:
            note(f"{dropped:.0f} chunks of the last epoch had no path that the denominator allows, and were dropped")
        if group.is_main:
            network.log_priors.fill_(-math.log(base.hmm.pdfs))
            save_network(base.with_parts(folder, denominator=Part(lm._asdict(), {})), network, folder)
        return history

    def stream(self, lm: PhoneLm, context: int, group: ProcessGroup) -> Stream:
        settings, sources = self.settings, []
        for source in self.sources:
            layer = _lattices(source)
            numerators = Numerators(layer, read_symbols(layer).hmm, lm, self._splitting(source))
            sources.append(source.supervised(numerators, targets=False))
        chunks = Chunks(
            self.lfmmi.chunk_frames, context + SHIFT, settings.buffer_frames * FRAME_SECONDS, settings.lanes
        )
        return Stream(
            sources,
            seed=self.seed,
            batch_seconds=settings.batch_frames * FRAME_SECONDS,
            rank=group.rank,
            world_size=group.size,
            chunks=None if self._evening else chunks,
            even_lengths=self._evening,
            subsample=SUBSAMPLE,
            augment=settings.augment,
        )

    @property
    def _evening(self) -> str | None:
        """How utterances that are not split get one length."""
        is_mixed = any(_lattices(s).kind == "decoded" for s in self.sources)
        whole, _, how = self.lfmmi.supervision.partition("_")
        return how if is_mixed and whole == "whole" else None

    def _splitting(self, source: Source) -> Splitting:
        lfmmi = self.lfmmi
        if _lattices(source).kind != "decoded":  # the pronunciations of given words
            return Splitting(
                lfmmi.tolerance if source.weighting else lfmmi.transcribed_tolerance, 0.0, 1e9, smart=False
            )
        if lfmmi.supervision == "best_phones":
            return Splitting(lfmmi.tolerance, 0.0, 0.0, smart=False)
        return Splitting(lfmmi.tolerance, lfmmi.lm_scale, lfmmi.beam, smart=lfmmi.supervision == "smart")

    def _network(self) -> SplicedNetwork:
        if self.architecture is not None:
            return SplicedNetwork(self.architecture, self.base.features.dimension, self.base.hmm.pdfs, SUBSAMPLE)
        network = copy.deepcopy(self.base.network)
        assert isinstance(network, SplicedNetwork)
        if self.settings.new_output:
            network.output.reset_parameters()
        return network

    def _phone_lm(self) -> PhoneLm:
        """Re-tuning keeps the one that the network's outputs are fitted to."""
        if self.architecture is None and len(self.sources) == 1 and "denominator" in self.base.files:
            return PhoneLm(**{name: array.copy() for name, array in self.base.part("denominator").arrays.items()})

        def sequences() -> Iterator[np.ndarray]:
            for layer in map(_lattices, self.sources):
                hmm = read_symbols(layer).hmm
                for rows in _alignments(layer, _sampled_shards(layer, _PHONE_LM_HOURS)):
                    usable = (n for n in range(len(rows.table)) if rows.value("status", n) == Status.OK)
                    yield from (phone_sequence(rows.array("alignment", n), hmm) for n in usable)

        return PhoneLm.estimate(sequences(), self.base.hmm, self.lfmmi.phone_order)


def check_lattices(layer: Layer, hmm: Hmm) -> None:
    """Any tree and frame rate will do, since only phones and times are taken."""
    if layer.kind != "decoded" and not layer.settings.get("lattices"):
        raise InputError(f"{layer.location} has no lattices, which LF-MMI needs: align or decode with the LF-MMI model")
    if read_symbols(layer).hmm.phones != hmm.phones:
        raise InputError(f"the layer {layer.location} has other phones than the model in training")


def _lattices(source: Source) -> Layer:
    assert source.labelling is not None
    return source.labelling.lattices or source.labelling.layer


def _alignments(layer: Layer, shards: Sequence[Shard]) -> Iterator[LayerShard]:
    return map_ahead(lambda shard: layer.read(shard, "status", "alignment"), shards, reading_threads(layer.location))


def _sampled_shards(layer: Layer, hours: float) -> Sequence[Shard]:
    return layer.corpus.shards[:: int(layer.corpus.seconds / 3600 / hours) + 1]
