"""The sequence losses by themselves, for a network and a training loop of your own. They run on a CPU or a GPU."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, cast

import torch

from shard_tools.errors import InputError
from shard_tools.storage import Place
from sstream.criteria.ctc import WILDCARD, TokenArc, ctc_graph, ctc_logprobs
from sstream.models.folder import read_hybrid
from sstream.models.hybrid import HybridModel
from sstream.recipe.families.lfmmi import LfmmiFamily, splitting_of, with_supervision
from sstream.stream.batch import Batch
from sstream.stream.chunks import Chunks
from sstream.stream.source import Source, lattice_layer
from sstream.stream.stream import Stream
from sstream.train.lfmmi import LfmmiBatch, LfmmiSettings, lfmmi_loss, with_numerators


def wildcard_ctc_loss(
    logprobs: torch.Tensor,
    lengths: Sequence[int] | torch.Tensor,
    targets: Sequence[Sequence[int | None]],
    blank: int = 0,
) -> torch.Tensor:
    """Return the CTC loss of each row of `logprobs` [rows, frames, tokens], which has so many frames as `lengths` says.

    None in a row's `targets` is a wildcard for speech whose words are not trusted. It fits one frame or more, and those
    frames get no gradient. Without wildcards, the loss equals torch's. A row with too few frames has the loss 0.

    >>> wildcard_ctc_loss(logits.log_softmax(dim=2), [120], [[5, 9, None, 7]]).sum().backward()
    """
    frames = torch.as_tensor(lengths).tolist()
    if logprobs.ndim != 3 or not len(logprobs) == len(frames) == len(targets):
        raise InputError("logprobs must be [rows, frames, tokens], with a length and a list of targets for each row")
    if not all(0 <= length <= logprobs.shape[1] for length in frames):
        raise InputError(f"a length lies outside the {logprobs.shape[1]} frames of logprobs")
    graphs = []
    for row in targets:
        given = [None if token is None else int(token) for token in row]
        if blank in given or not all(0 <= token < logprobs.shape[2] for token in [blank, *given] if token is not None):
            raise InputError(f"targets are None, or tokens below {logprobs.shape[2]} other than the blank")
        # A run of wildcards is one.
        tokens = [
            WILDCARD if t is None else t for n, t in enumerate(given) if t is not None or given[n - 1 : n] != [None]
        ]
        graphs.append(ctc_graph([TokenArc(0, 1, tokens)], blank))
    totals, _ = ctc_logprobs(logprobs, frames, graphs)
    return -totals.where(totals != -math.inf, 0)


class LfmmiLoss:
    """Lattice-free MMI, with the tree and the denominator graph of one of sstream's LF-MMI models.

    Your network gives `outputs` scores for every third frame. The loss needs the batches of its own `stream`.

    >>> loss = LfmmiLoss("out/models/seed")
    >>> for batch in loss.stream(Source("calls", layer="decoded"), context=4):
    ...     loss(network(batch.features), batch).backward()
    """

    def __init__(self, model: Place, *, leak: float = 0.1) -> None:
        self._model, self._settings = read_hybrid(model), LfmmiSettings.checked({"leak": leak})
        if not self._model.has(HybridModel.denominator):
            raise InputError(f"{model} is no LF-MMI model. `sstream seed --set criterion.kind=lfmmi` trains one")
        self._graph = self._model.denominator.graph()

    @property
    def outputs(self) -> int:
        """The number of scores that the network must give for each output frame."""
        return int(self._model.hmm.pdfs)

    def stream(
        self, sources: Source | Sequence[Source], *, frames: int = 150, context: int = 0, **options: Any
    ) -> Stream:
        """Return a stream of chunks of so many `frames`, with `context` more on each side, and with their lattices.

        Each source needs a layer that an LF-MMI model has decoded or aligned. `options` are those of `Stream`.
        """
        supervised = []
        for source in [sources] if isinstance(sources, Source) else sources:
            if source.labelling is None:
                raise InputError(f"the source {source.corpus.location} needs a decoded or aligned layer")
            LfmmiFamily().check_layer(lattice_layer(source), self._model)
            splitting = splitting_of(source, self._settings)
            supervised.append(with_supervision(source, splitting, self._model.hmm, self._model.denominator))
        return Stream(
            supervised, chunks=Chunks(frames, context), subsample=self._model.hmm.frame_subsampling, **options
        )

    def __call__(self, scores: torch.Tensor, batch: Batch) -> torch.Tensor:
        """Return the summed loss of `scores` [rows, frames / 3, outputs]. Frame weights scale its gradient."""
        if scores.shape != (wanted := (*batch.weights.shape, self.outputs)):
            raise InputError(f"the scores of this batch must have the shape {list(wanted)}, not {list(scores.shape)}")
        if batch.supervision is None and batch.ids:
            raise InputError("the batch has no lattices: take it from this loss's own `stream`")
        collated = with_numerators(batch, needs_graph_batch=False).to(scores.device, non_blocking=True)
        return lfmmi_loss(scores.float(), cast(LfmmiBatch, collated), self._graph, self._settings.leak)[0]
