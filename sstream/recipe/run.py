"""What all stages of one run share: its settings, its corpora, its cache and its machines."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from shard_tools.corpus import Corpus
from shard_tools.layer import Layer
from shard_tools.manifest import read_json
from shard_tools.packing.pack import PackSettings
from shard_tools.sources.listing import Listing
from shard_tools.storage import Location
from sstream.cluster.cluster import Cluster
from sstream.features.frontends import settings_for, usual_rate
from sstream.models.network import NetworkSettings
from sstream.progress import as_one_stage
from sstream.recipe.config.config import Config
from sstream.recipe.stages import Stages
from sstream.steps.pack import RAY_FROM_ENTRIES, pack_with_progress
from sstream.train.loop import History
from sstream.train.process_group import ProcessGroup
from sstream.train.settings import RuntimeSettings

if TYPE_CHECKING:
    from sstream.recipe.old_domain import OldDomain


class Run:
    """The state that the stages of a run share.

    Corpora are keyed by their role, such as transcribed, untranscribed, dev or test. The first corpus sets the sample
    rate. For the roles in `supervised`, speaker adaptation uses the transcripts. For the others, it uses the words that
    the GMMs decode. With `aligns_to_lattices`, alignments come with a lattice of the other pronunciations that fit.
    """

    def __init__(
        self,
        speech: Mapping[str, Corpus | Listing],
        config: Config,
        out: Location,
        cluster: Cluster,
        group: ProcessGroup,
        supervised: Collection[str] = ("transcribed",),
        stages: Stages | None = None,
        aligns_to_lattices: bool = False,
    ) -> None:
        self.config, self.out, self.cluster, self.group = config, out, cluster, group
        self.supervised, self.aligns_to_lattices = supervised, aligns_to_lattices
        self.stages = stages or Stages(out / "stages", group)
        with as_one_stage("Packing"):
            self.corpora = {role: self._pack(role, source) for role, source in speech.items()}
        self.old_domain: OldDomain | None = None
        self.curves: dict[str, History] = {}
        first = next(iter(self.corpora.values()))
        rate = config.features.sample_rate or usual_rate(first)
        self.features = settings_for(first, config.features.changed(sample_rate=rate))

    @property
    def training_roles(self) -> list[str]:
        return [role for role in self.corpora if role not in ("dev", "test")]

    @property
    def training_hours(self) -> dict[str, float]:
        return {role: self.corpora[role].seconds / 3600 for role in self.training_roles}

    @property
    def scored_roles(self) -> list[str]:
        return [role for role in self.corpora if role not in self.training_roles]

    @property
    def architecture(self) -> NetworkSettings:
        """The network's settings, sized for all the training speech so that models differ only in their data."""
        return self.config.network.sized_for(sum(self.corpora[role].seconds for role in self.training_roles) / 3600)

    def layer(self, role: str, folder: Location) -> Layer:
        return Layer.open(self.corpora[role], folder)

    def train(self, name: str, fit: Callable[..., object], *inputs: object, title: str) -> Location:
        """Run the stage `fit(folder, *inputs, runtime, group, title)`, which saves a model, on the trainers."""
        arguments = fit, inputs, self.config.runtime, self.cluster, self.group
        folder = self.stages.run(f"train-{name}", _train, *arguments, title=title)
        self.curves[name] = read_json(folder / "curve.json")["epochs"]
        return folder

    def _pack(self, role: str, source: Corpus | Listing) -> Corpus:
        """Return the source as a stored corpus, packing it or writing its manifest if needed."""
        if isinstance(source, Listing):
            cluster = self.cluster if len(source) >= RAY_FROM_ENTRIES else None
            arguments = source, PackSettings(), cluster
            return Corpus.open(self.stages.run("pack", pack_with_progress, *arguments, title=f"Packing ({role})"))
        if Corpus.open(source.location) == source:
            return source
        return Corpus.open(self.stages.run("subset", _store_subset, source, str(source.home)))


def _train(
    folder: Location,
    fit: Callable[..., object],
    inputs: tuple[object, ...],
    runtime: RuntimeSettings,
    cluster: Cluster,
    group: ProcessGroup,
    title: str,
) -> None:
    cluster.train(partial(fit, folder, *inputs, runtime, title=title), group)


def _store_subset(folder: Location, subset: Corpus, parent: str) -> None:
    """Write the manifest of a subset that exists only in memory. The manifest records where its `parent` lies."""
    replace(subset, location=folder).commit()
