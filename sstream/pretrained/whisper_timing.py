"""Find when each of Whisper's tokens was said, by dynamic time warping of its attention (Radford and others, 2023)."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch.nn import functional

from sstream.kernel import kernel

_HEADS_AT_ONCE = 16


def alignment_heads(listed: list[list[int]], config: Any) -> list[list[int]]:
    """Return the attention heads that give word times, as pairs of a decoder layer and a head.

    A distilled model often carries its teacher's list. Such a list says nothing of this model, so all heads in the
    upper half of its layers are used, as for a model with no list.
    """
    layers, heads = config.decoder_layers, config.decoder_attention_heads
    if listed and all(0 <= layer < layers and 0 <= head < heads for layer, head in listed):
        return listed
    return [[layer, head] for layer in range(layers // 2, layers) for head in range(heads)]


def attention_scores(queries: torch.Tensor, keys: torch.Tensor) -> torch.Tensor:
    """Return how well each token fits each frame, from queries [heads, tokens, width] and keys [heads, frames, width].

    Each head's attention is standardised over the tokens and smoothed over time, and the heads are then added up.
    """
    total = queries.new_zeros((queries.shape[1], keys.shape[1]), dtype=torch.float32)
    for own_queries, own_keys in zip(queries.split(_HEADS_AT_ONCE), keys.split(_HEADS_AT_ONCE), strict=True):
        weights = (own_queries.float() @ own_keys.float().mT * keys.shape[2] ** -0.5).softmax(dim=2)
        centred = weights - weights.mean(dim=1, keepdim=True)
        total += median_of_seven(centred / centred.square().mean(dim=1, keepdim=True).sqrt().clamp(min=1e-12)).sum(
            dim=0
        )
    return total


def median_of_seven(values: torch.Tensor) -> torch.Tensor:
    """Filter the last dimension. A sorting network is many times faster than `torch.median` on such short rows."""
    rows = list(functional.pad(values, (3, 3), "replicate").unfold(2, 7, 1).unbind(3))
    for low, high in (
        (0, 5),
        (0, 3),
        (1, 6),
        (2, 4),
        (0, 1),
        (3, 5),
        (2, 6),
        (2, 3),
        (3, 6),
        (4, 5),
        (1, 4),
        (1, 3),
        (3, 4),
    ):
        rows[low], rows[high] = rows[low].minimum(rows[high]), rows[low].maximum(rows[high])
    return rows[3]


@kernel
def first_frames(scores: np.ndarray) -> np.ndarray:
    """Return each token's first frame on the best path through `scores` [tokens, frames], from corner to corner."""
    tokens, frames = scores.shape
    best = np.full((tokens + 1, frames + 1), -np.inf, np.float32)
    best[0, 0] = 0
    for token in range(tokens):
        for frame in range(frames):
            before = max(best[token, frame], best[token, frame + 1], best[token + 1, frame])
            best[token + 1, frame + 1] = before + scores[token, frame]
    firsts, token, frame = np.zeros(tokens, np.int64), tokens - 1, frames - 1
    while token > 0 and frame > 0:
        firsts[token] = frame
        both, up, left = best[token, frame], best[token, frame + 1], best[token + 1, frame]
        if both > up and both > left:
            token, frame = token - 1, frame - 1
        elif up > left:
            token -= 1
        else:
            frame -= 1
    firsts[: token + 1] = 0
    return firsts
