"""Random distortions of filterbank chunks. None moves a frame, so targets and weights stay as they are."""

import torch
from pydantic import Field, NonNegativeFloat, NonNegativeInt

from sstream.settings import Settings


class AugmentSettings(Settings):
    warp: float = Field(default=0.15, ge=0, lt=0.5, description="The frequency axis stretches by up to this share.")
    band_masks: NonNegativeInt = Field(default=2, description="Runs of bands set to the mean, in each chunk.")
    band_share: float = Field(default=0.2, ge=0, le=1, description="The widest such run, as a share of the bands.")
    time_mask_frames: NonNegativeInt = Field(default=0, description="The longest run of frames set to the mean.")
    colour: NonNegativeFloat = Field(
        default=0.1, description="The spread of a smooth offset over the bands, as of a channel."
    )


def augment(features: torch.Tensor, settings: AugmentSettings) -> torch.Tensor:
    """`features` is [chunks, frames, bands], normalised. Each chunk gets its own distortion."""
    chunks, frames, bands = features.shape
    if settings.warp:
        features = features @ _warps(chunks, bands, settings.warp)
    if settings.colour:
        cosines = torch.cos(torch.arange(4)[:, None] * torch.linspace(0, torch.pi, bands))
        features = features + settings.colour * torch.randn(chunks, 1, len(cosines)) @ cosines
    for _ in range(settings.band_masks):
        features = features * _outside_a_run(chunks, bands, settings.band_share * bands)[:, None, :]
    if settings.time_mask_frames:
        features = features * _outside_a_run(chunks, frames, settings.time_mask_frames)[:, :, None]
    return features


def _warps(chunks: int, bands: int, share: float) -> torch.Tensor:
    """Matrices that interpolate between bands, as a longer or shorter vocal tract would shift them."""
    band = torch.arange(bands)
    origin = (band * torch.empty(chunks, 1, 1).uniform_(1 - share, 1 + share)).clamp(max=bands - 1)
    return (1 - (origin - band[:, None]).abs()).clamp(min=0)


def _outside_a_run(chunks: int, size: int, longest: float) -> torch.Tensor:
    length = torch.rand(chunks, 1) * longest
    start = torch.rand(chunks, 1) * (size - length)
    return (torch.arange(size) < start) | (torch.arange(size) >= start + length)
