"""Random distortions of filterbank features. No distortion moves a frame, so targets and weights stay valid.

Speed perturbation does move frames, so it is applied where the audio is read.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Annotated, NamedTuple

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat, NonNegativeInt

from sstream.settings import Settings

_COLOUR_TERMS = 4


class AugmentSettings(Settings):
    warp: float = Field(default=0.15, ge=0, lt=0.5, description="Stretch the frequency axis by up to this fraction.")
    band_masks: NonNegativeInt = Field(default=2, description="The number of SpecAugment frequency masks per example.")
    band_share: float = Field(default=0.2, ge=0, le=1, description="The widest frequency mask, as a share of bands.")
    time_masks: NonNegativeInt = Field(default=0, description="The number of SpecAugment time masks per example.")
    time_mask_frames: NonNegativeInt = Field(default=10, description="The length of the longest time mask, in frames.")
    time_share: float = Field(
        default=1.0, ge=0, le=1, description="No time mask is longer than this share of its example."
    )
    colour: NonNegativeFloat = Field(
        default=0.1, description="The standard deviation of a smooth offset across the bands, which imitates a channel."
    )
    speeds: tuple[Annotated[float, Field(ge=0.5, le=2)], ...] = Field(
        default=(1.0,), min_length=1, description="The speed perturbation factors to draw from, such as [0.9, 1, 1.1]."
    )


class Distortion(NamedTuple):
    """The random numbers that distort each row of a batch. They are few, so the features can be changed on a GPU."""

    warps: torch.Tensor | None
    offsets: torch.Tensor | None
    kept_bands: torch.Tensor | None
    kept_frames: torch.Tensor | None

    @classmethod
    def draw(
        cls, shape: Sequence[int], lengths: np.ndarray, settings: AugmentSettings, rng: np.random.Generator
    ) -> Distortion:
        """Draw for features of the `shape` [rows, frames, bands]."""
        (rows, frames, bands), warps, offsets = shape, None, None
        if settings.warp:
            warps = _tensor(rng.uniform(1 - settings.warp, 1 + settings.warp, rows)[:, None, None])
        if settings.colour:
            cosines = np.cos(np.arange(_COLOUR_TERMS)[:, None] * np.linspace(0, np.pi, bands))
            offsets = _tensor(rng.normal(0, settings.colour, (rows, 1, _COLOUR_TERMS)) @ cosines)
        kept_bands = _unmasked(np.full(rows, bands), bands, settings.band_masks, settings.band_share * bands, rng)
        longest = np.minimum(settings.time_mask_frames, settings.time_share * lengths[:, None])
        kept_frames = _unmasked(lengths, frames, settings.time_masks, longest, rng)
        band_mask = _tensor(kept_bands[:, None, :]) if settings.band_masks else None
        return cls(warps, offsets, band_mask, None if kept_frames.all() else _tensor(kept_frames[:, :, None]))

    def map(self, change: Callable[[torch.Tensor], torch.Tensor]) -> Distortion:
        return Distortion._make(None if each is None else change(each) for each in self)

    def apply(self, features: torch.Tensor) -> torch.Tensor:
        """Distort normalised features. Masks set features to 0, which is their mean. Padding stays 0."""
        warps, offsets, *masks = self.map(lambda each: each.to(features, non_blocking=True))
        if warps is not None:
            features = features @ _warp_matrices(warps, features.shape[2])
        if offsets is not None:
            features = features + offsets
        for mask in masks:
            features = features if mask is None else features * mask
        return features


def _warp_matrices(factors: torch.Tensor, bands: int) -> torch.Tensor:
    """Return a matrix per factor that interpolates between bands, as a change in vocal tract length shifts them."""
    band = torch.arange(bands, device=factors.device)
    origin = (band * factors).clamp(max=bands - 1)
    return (1 - (origin - band[:, None]).abs()).clamp(min=0)


def _unmasked(
    lengths: np.ndarray, size: int, runs: int, longest: float | np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw `runs` random masks per row, and return the [rows, size] positions that are neither masked nor padding."""
    place, lengths = np.arange(size), lengths[:, None]
    kept = place < lengths
    for _ in range(runs):
        length = rng.random(lengths.shape) * np.minimum(longest, lengths)
        start = rng.random(lengths.shape) * (lengths - length)
        kept &= (place < start) | (place >= start + length)
    return kept


def _tensor(array: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(array.astype(np.float32))
