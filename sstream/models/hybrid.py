"""A model that sstream trains from scratch: a network or a GMM that scores the states of an HMM."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from sstream.features.frontend import Frontend
from sstream.features.frontends import frontend_for
from sstream.features.settings import FeatureSettings
from sstream.hmm.stored import load_hmm, store_hmm
from sstream.models import parts
from sstream.models.model import Model, Part
from sstream.runner.runtime import NumberType
from sstream.settings import Settings
from sstream.tensors import Tensors

if TYPE_CHECKING:
    from sstream.models.network import Network


@dataclass(frozen=True)
class HybridModel(Model):
    features: FeatureSettings = field(default_factory=FeatureSettings)
    bfloat16: bool = False
    """Whether the network runs in that number type on processors that have it."""
    recogniser: str = field(default="graph", kw_only=True)

    weights = Part[Tensors]("network", copy.copy, copy.copy, "Train a network for it with `sstream train`")
    """The network's weights and priors. See `network`."""
    gmm = Part("gmm", parts.store_gmm, parts.load_gmm)
    """A GMM that scores the frames in place of a network."""
    denominator = Part("denominator", parts.store_phone_lm, parts.load_phone_lm)
    """The phone n-gram that an LF-MMI network was trained against."""
    encoder = Part[Tensors]("encoder", copy.copy, copy.copy, "Train a model with --encoder, and give it as --model")
    """The lower layers of a pretrained encoder and a projection of their output, which give the features."""
    adaptation = Part("adaptation", parts.store_adaptation, parts.load_adaptation)
    """The feature transform, and the GMMs that adapt it to a speaker."""
    adaptation_hmm = Part("adaptation_hmm", store_hmm, load_hmm)
    adaptation_graph = Part("adaptation_graph", parts.store_graph, parts.load_graph)
    """The HMM and graph of the adaptation's GMMs, if they differ from the model's own."""

    @property
    def number_type(self) -> NumberType:
        """The number type that its network runs in, unless a `Runtime` sets another."""
        return "bfloat16" if self.bfloat16 else "float32"

    @property
    def format_version(self) -> int:
        if self.has(Model.unknown_words) or self.features.normalize_over != "speaker":
            return 3
        return 2 if self.has(HybridModel.encoder) or self.has_subwords else 1

    def own_settings(self, dump: Callable[[Settings], dict[str, Any]]) -> dict[str, Any]:
        recogniser = {} if self.recogniser == HybridModel.recogniser else {"recogniser": self.recogniser}
        features = dump(self.features)
        if self.format_version < 3:
            features.pop("normalize_over", None)
        return {"features": features, "bfloat16": self.bfloat16, **recogniser}

    def require(self, *needed: Part[Any]) -> None:
        """A GMM stands in for the network's weights."""
        super().require(*(part for part in needed if part is not HybridModel.weights or not self.has(HybridModel.gmm)))

    def only(self, *kept: Part[Any]) -> HybridModel:
        """Keep only these parts and the feature and text settings, so that a cached stage depends on nothing else."""
        files = {part.name: self.files[part.name] for part in kept if self.has(part)}
        return HybridModel(self.features, files=files, text=self.text)

    @property
    def frontend(self) -> Frontend:
        """The frontend of its features, without the weights of any encoder."""
        return frontend_for(self.features)

    @cached_property
    def for_adaptation(self) -> HybridModel:
        """The model with the HMM and graph that the adaptation's GMMs belong to."""
        return self.with_parts_of(
            self, {HybridModel.adaptation_hmm: HybridModel.hmm, HybridModel.adaptation_graph: HybridModel.graph}
        )

    @cached_property
    def network(self) -> Network:
        return parts.load_network(self.weights, self.frontend.dimension, self.hmm.frame_subsampling)
