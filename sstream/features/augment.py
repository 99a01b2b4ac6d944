"""Random distortions of filterbank features. No distortion moves a frame, so targets and weights stay valid.

Speed perturbation does move frames, so it is applied where the audio is read.
"""

from typing import Annotated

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


def augment(
    features: torch.Tensor, lengths: torch.Tensor, settings: AugmentSettings, rng: np.random.Generator
) -> torch.Tensor:
    """Distort a batch of normalised [rows, frames, bands] features. Each row gets its own distortion.

    Masks set features to 0, which is their mean. Padding stays 0.
    """
    rows, frames, bands = features.shape
    if settings.warp:
        features = features @ _warps(rng.uniform(1 - settings.warp, 1 + settings.warp, rows), bands)
    if settings.colour:
        cosines = np.cos(np.arange(_COLOUR_TERMS)[:, None] * np.linspace(0, np.pi, bands))
        features = features + _tensor(rng.normal(0, settings.colour, (rows, 1, _COLOUR_TERMS)) @ cosines)
    kept_bands = _unmasked(np.full(rows, bands), bands, settings.band_masks, settings.band_share * bands, rng)
    longest = np.minimum(settings.time_mask_frames, settings.time_share * lengths.numpy()[:, None])
    kept_frames = _unmasked(lengths.numpy(), frames, settings.time_masks, longest, rng)
    if settings.band_masks:
        features = features * _tensor(kept_bands[:, None, :])
    return features if kept_frames.all() else features * _tensor(kept_frames[:, :, None])


def _warps(factors: np.ndarray, bands: int) -> torch.Tensor:
    """Return a matrix per factor that interpolates between bands, as a change in vocal tract length shifts them."""
    band = torch.arange(bands)
    origin = (band * _tensor(factors[:, None, None])).clamp(max=bands - 1)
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
