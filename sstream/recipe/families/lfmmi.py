"""Students that learn from lattices by LF-MMI (Manohar, Hadian, Povey and Khudanpur, 2018)."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from shard_tools.ahead import map_ahead
from shard_tools.corpus import Shard
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.storage import Location, reading_threads
from sstream.hmm.chain import SUBSAMPLE, chain_hmm
from sstream.hmm.hmm import Hmm
from sstream.hmm.phone_lm import PhoneLm, phone_sequence
from sstream.hmm.topologies import TOPOLOGIES
from sstream.layers.info import AlignmentInfo, WordsInfo, read_symbols
from sstream.models.folder import read_hybrid
from sstream.models.hybrid import HybridModel
from sstream.models.model import Model, NewPart
from sstream.models.network import Network, SplicedNetwork
from sstream.recipe.config.config import Config
from sstream.recipe.decoding import align
from sstream.recipe.families.hybrid import HybridFamily
from sstream.recipe.features import features_for
from sstream.recipe.network_features import with_network_features
from sstream.recipe.run import Run
from sstream.recipe.systems import with_graph
from sstream.recipe.training import Criterion, Plan, Training
from sstream.status import Status
from sstream.stream.feature_layer import ShardFeatures
from sstream.stream.source import Source, lattice_layer
from sstream.stream.supervision import Numerators, Splitting
from sstream.train.lfmmi import SHIFT, LfmmiObjective, LfmmiSettings
from sstream.train.process_group import ProcessGroup

_TREE_HOURS, _PHONE_LM_HOURS = 10, 500
_TRAINING = {
    "optimizer": "muon",
    "batch_frames": 4800,
    "learning_rate": 0.008,
    "augment.time_masks": 2,
    "augment.time_mask_frames": 20,
}


class LfmmiFamily(HybridFamily):
    title = "LF-MMI"
    topology = TOPOLOGIES["chain"]
    aligns_to_lattices = True
    epoch_minutes = 0.2
    defaults: Mapping[str, Any] = {
        "warm_start": True,
        "retune": False,
        "network.kind": "tdnnf",
        "network.layers": 7,
        "search.beam": 12.0,
        "search.lattice_beam": 5.0,
        "search.max_active": 3000,
        **{f"train.{stage}.{key}": value for stage in ("seed", "initial") for key, value in _TRAINING.items()},
    }
    selection: Mapping[str, Any] = {"selection.unit": "frame", "selection.exponent": 1.0}
    # The network's outputs need no scale, and the supervision needs every pronunciation.
    fixed: Mapping[str, Any] = {"search.acoustic_scale": 1.0, "search.determinize": "phones"}
    unused = ("finetune.*", "sequence.*", "pretrain.*", "criterion.noise_samples", "train.*.chunk_frames")

    def check(self, config: Config) -> None:
        super().check(config)
        if config.cross_entropy_methods:
            raise InputError(f"LF-MMI does not go with the method that {config.cross_entropy_methods[0]} asks for")

    def untrained_model(self, run: Run, gmm: HybridModel) -> HybridModel:
        """Build a new tree, HMM and graph from the GMM's alignments. The GMM's own stay, to adapt to speakers."""
        aligned, features = align(run, "align", gmm, "transcribed"), features_for(run, "transcribed", gmm)
        word_starts = gmm.has_subwords if (wanted := run.config.lfmmi.word_starts) is None else wanted
        arguments = aligned, features, run.config.lfmmi.tied_states, word_starts
        tree = read_hybrid(run.stages.run("tree", _grow_tree, *arguments))
        model = with_network_features(run, gmm).with_parts_of(tree)
        if model.has(HybridModel.adaptation):
            model = model.with_parts_of(
                gmm, {Model.hmm: HybridModel.adaptation_hmm, Model.graph: HybridModel.adaptation_graph}
            )
        return with_graph(run, model, gmm.lexicon, gmm.lm)

    def lattices(self, run: Run, teacher: HybridModel, labels: Layer, decoded: Layer) -> Layer:
        if labels.kind == "aligned":
            return labels
        if run.config.lfmmi.supervision == "best_words":
            return align(run, "align-words", teacher, "untranscribed", decoded)
        return decoded

    def check_layer(self, layer: Layer, model: HybridModel) -> None:
        """Any tree and frame rate will do, since only phones and times are taken from the lattices."""
        if layer.kind != "decoded" and not AlignmentInfo.of(layer).lattices:
            raise InputError(
                f"{layer.location} has no lattices, which LF-MMI needs: align or decode with the LF-MMI model"
            )
        if read_symbols(layer).hmm.phones != model.hmm.phones:
            raise InputError(f"the layer {layer.location} has other phones than the model in training")

    def criterion(self, config: Config, sources: Sequence[Source]) -> Criterion:
        """The settings for decoded speech are taken out, so that a seed is shared between all values of them."""
        settings = config.lfmmi
        is_mixed = any(lattice_layer(source).kind == "decoded" for source in sources)
        even_lengths = (
            {"whole_silence": "silence", "whole_speed": "speed"}.get(settings.supervision) if is_mixed else None
        )
        shared = LfmmiSettings(**settings.model_dump(exclude={"supervision", "tolerance", "lm_scale", "beam"}))
        return LfmmiCriterion(shared, [splitting_of(source, settings) for source in sources], even_lengths)


@dataclass(frozen=True)
class LfmmiCriterion:
    """`splittings` say how each source's lattices are cut into chunks. With `even_lengths`, they are not cut."""

    settings: LfmmiSettings
    splittings: Sequence[Splitting]
    even_lengths: str | None

    def plan(self, training: Training, network: Network, group: ProcessGroup) -> Plan:
        assert isinstance(network, SplicedNetwork)
        lm = self._phone_lm(training)
        sources = [
            with_supervision(*pair, training.model.hmm, lm)
            for pair in zip(training.sources, self.splittings, strict=True)
        ]
        chunks = None if self.even_lengths else training.chunks(self.settings.chunk_frames, network.context + SHIFT)
        options = {"even_lengths": self.even_lengths, "subsample": SUBSAMPLE, "augment": training.settings.augment}

        def finish() -> list[NewPart]:
            network.log_priors.fill_(-math.log(training.model.hmm.pdfs))
            return [HybridModel.denominator.of(lm)]

        objective = LfmmiObjective(network, training.model.hmm, lm.graph(), self.settings, chunked=chunks is not None)
        return Plan(objective, training.stream(sources, group, chunks=chunks, **options), finish)

    def _phone_lm(self, training: Training) -> PhoneLm:
        """Estimate the denominator's n-gram. Re-tuning keeps the one that the network's outputs are fitted to."""
        if len(training.sources) == 1 and training.model.has(HybridModel.denominator):
            return training.model.denominator
        layers = [(layer, read_symbols(layer).hmm) for layer in map(lattice_layer, training.sources)]
        sequences = (
            phone_sequence(labels, hmm)
            for layer, hmm in layers
            for _, alignments in _alignments(layer, _PHONE_LM_HOURS)
            for labels in alignments.values()
        )
        return PhoneLm.estimate(sequences, training.model.hmm, self.settings.phone_order)


def with_supervision(source: Source, splitting: Splitting, hmm: Hmm, lm: PhoneLm) -> Source:
    """Return a source whose batches hold numerators for a network over the pdfs of `hmm`."""
    layer = lattice_layer(source)
    return source.supervised(Numerators(layer, read_symbols(layer).hmm, lm, hmm.root_phones, splitting), targets=False)


def splitting_of(source: Source, settings: LfmmiSettings) -> Splitting:
    if lattice_layer(source).kind != "decoded":  # The lattice has the pronunciations of given words.
        return Splitting(
            settings.tolerance if source.weighting else settings.transcribed_tolerance, 0.0, 1e9, smart=False
        )
    if settings.supervision == "best_phones":
        return Splitting(settings.tolerance, 0.0, 0.0, smart=False)
    return Splitting(settings.tolerance, settings.lm_scale, settings.beam, smart=settings.supervision == "smart")


def _grow_tree(folder: Location, aligned: Layer, features: Layer, tied_states: int | None, word_starts: bool) -> None:
    """Save a model that has nothing but the HMM of LF-MMI."""

    def utterances() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for shard, alignments in _alignments(aligned, _TREE_HOURS):
            frames = ShardFeatures(features, shard)
            yield from ((frames[number], labels) for number, labels in alignments.items())

    leaves = tied_states or min(round(math.sqrt(aligned.corpus.seconds / WordsInfo.of(aligned).frame_seconds)), 3000)
    hmm = chain_hmm(utterances(), read_symbols(aligned).hmm, leaves, word_starts)
    HybridModel().with_parts(folder, Model.hmm.of(hmm)).save(folder)


def _alignments(layer: Layer, hours: float) -> Iterator[tuple[Shard, dict[int, np.ndarray]]]:
    """Yield evenly spread shards of at most about `hours`, each with its usable alignments by row."""

    def read(shard: Shard) -> tuple[Shard, dict[int, np.ndarray]]:
        rows = layer.read(shard, "status", "alignment")
        return shard, {
            n: rows.array("alignment", n) for n in range(shard.utterances) if rows.value("status", n) == Status.OK
        }

    shards = layer.corpus.shards[:: int(layer.corpus.seconds / 3600 / hours) + 1]
    return map_ahead(read, shards, reading_threads(layer.location))
