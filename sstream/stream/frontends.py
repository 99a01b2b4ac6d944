"""The table of frontends, by the setting `features.kind`."""

from sstream.features.adapted import Adapted
from sstream.features.frontend import Frontend
from sstream.features.settings import FeatureSettings
from sstream.features.spectral import Spectral
from sstream.features.stored import Stored

FRONTENDS: dict[str, type[Frontend]] = {"fbank": Spectral, "mfcc": Spectral, "plp": Spectral, "stored": Stored}


def frontend_for(settings: FeatureSettings) -> Frontend:
    if settings.transform == "none":
        return FRONTENDS[settings.kind](settings)
    return Adapted(settings, frontend_for(settings.plain))
