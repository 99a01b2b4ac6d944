"""A model's whole network as one torch module, from the waveform [1, samples] to its scores [1, frames, outputs]."""

from __future__ import annotations

from typing import Any

import torch
from torch import nn
from torch.nn import functional

from shard_tools.errors import InputError
from sstream.converting.features import SAMPLE_RATE, KaldiFeatures, constant, features_like
from sstream.features.encoder import FRAMES_PER_ENCODER_FRAME
from sstream.features.frontends import frontend_for
from sstream.features.spectral import Fbank
from sstream.models.hybrid import HybridModel
from sstream.pretrained.encoder import LayeredEncoder
from sstream.tensors import Tensors

_PORTABLE = "Train a model that it can run, with `selftrain --portable`"


class CtcPosteriors(nn.Module):
    """The log-posteriors of a CTC network of transformers."""

    def __init__(self, network: Any, extractor: Any) -> None:
        super().__init__()
        self.features, self.network = features_like(extractor), network

    def forward(self, samples: torch.Tensor) -> torch.Tensor:
        return functional.log_softmax(self.network(self.features(samples)).logits, dim=2)


class HybridLikelihoods(nn.Module):
    """The log-likelihoods of a hybrid model's pdfs."""

    def __init__(self, model: HybridModel) -> None:
        super().__init__()
        _refuse_what_cannot_run(model)
        self.features, self.network = _features_of(model), model.network

    def forward(self, samples: torch.Tensor) -> torch.Tensor:
        logits = self.network(_with_edges_repeated(self.features(samples), self.network.context))
        return functional.log_softmax(logits, dim=2) - self.network.log_priors


class _Projected(nn.Module):
    """Splices the frames of `plain`, and applies the model's LDA transform."""

    def __init__(self, plain: nn.Module, model: HybridModel) -> None:
        super().__init__()
        self.plain, self.reach, matrix = plain, model.features.splice, model.adaptation.projection
        self.weights = constant(matrix[:, :-1].reshape(len(matrix), 2 * self.reach + 1, -1).transpose(0, 2, 1))
        self.offset = constant(matrix[:, -1])

    def forward(self, samples: torch.Tensor) -> torch.Tensor:
        return functional.conv1d(_with_edges_repeated(self.plain(samples), self.reach).mT, self.weights, self.offset).mT


class _EncoderFeatures(nn.Module):
    def __init__(self, part: Tensors) -> None:
        super().__init__()
        layered = LayeredEncoder.from_tensors(part, is_plain=True)
        self.features, self.encoder = features_like(layered.extractor), layered.network
        self.architecture, self.repeats = layered.architecture, layered.repeats * FRAMES_PER_ENCODER_FRAME
        self.mean, self.projection = constant(part.arrays["mean"]), constant(part.arrays["projection"])

    def forward(self, samples: torch.Tensor) -> torch.Tensor:
        embedded = self.architecture.embed(self.encoder, self.features(samples))
        *_, last = self.architecture.run_layers(self.encoder, embedded, 0)
        projected = (functional.layer_norm(last, last.shape[-1:]) - self.mean) @ self.projection
        return projected[:, :, None].expand(-1, -1, self.repeats, -1).flatten(1, 2)


def _features_of(model: HybridModel) -> nn.Module:
    if model.features.encoder:
        return _EncoderFeatures(model.encoder)
    frontend = frontend_for(model.features.plain)
    assert isinstance(frontend, Fbank)
    return KaldiFeatures(frontend) if model.features.transform == "none" else _Projected(KaldiFeatures(frontend), model)


def _refuse_what_cannot_run(model: HybridModel) -> None:
    settings = model.features
    obstacles = {
        "adapts to each speaker by fMLLR, which takes a search of its own": settings.transform == "fmllr",
        "has pitch features": settings.pitch,
        "has delta features": settings.deltas,
        f"has features of the kind {settings.kind}": settings.kind not in ("fbank", "mfcc", "encoder"),
        f"hears audio at over {SAMPLE_RATE} Hz": settings.rate > SAMPLE_RATE,
        "scores frames with a GMM": model.has(HybridModel.gmm),
    }
    if found := [obstacle for obstacle, applies in obstacles.items() if applies]:
        raise InputError(f"sherpa-onnx cannot run this model, because it {' and '.join(found)}. {_PORTABLE}")


def _with_edges_repeated(frames: torch.Tensor, count: int) -> torch.Tensor:
    return functional.pad(frames.mT, (count, count), "replicate").mT
