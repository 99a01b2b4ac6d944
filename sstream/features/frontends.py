"""The table of frontends, by the setting `features.kind`."""

from sstream.features.adapted import Adapted
from sstream.features.frontend import Frontend
from sstream.features.settings import FeatureSettings
from sstream.features.spectral import Spectral
from sstream.features.stored import Stored
from sstream.features.waveform import Waveform
from sstream.models.model import Model
from sstream.pretrained.encoder import EncoderFrontend

FRONTENDS: dict[str, type[Frontend]] = {
    **dict.fromkeys(["fbank", "mfcc", "plp"], Spectral),
    "stored": Stored,
    "encoder": EncoderFrontend,
    "waveform": Waveform,
}


def frontend_for(settings: FeatureSettings, model: Model | None = None) -> Frontend:
    """A frontend that has weights of its own takes them from `model`. Without them, it can only `normalize`."""
    if settings.transform != "none":
        return Adapted(settings, frontend_for(settings.plain))
    if model is not None and model.has(Model.encoder):
        return EncoderFrontend(settings, model)
    return FRONTENDS[settings.kind](settings)
