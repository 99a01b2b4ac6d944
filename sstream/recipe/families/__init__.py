"""The table of families, by the setting `criterion.kind`."""

from sstream.recipe.families.cross_entropy import CrossEntropyFamily
from sstream.recipe.families.ctc import CtcFamily
from sstream.recipe.families.lfmmi import LfmmiFamily
from sstream.recipe.families.whisper import WhisperFamily
from sstream.recipe.family import Family

FAMILIES: dict[str, Family] = {
    **dict.fromkeys(["frame", "state", "phone", "nce"], CrossEntropyFamily()),
    "lfmmi": LfmmiFamily(),
    "ctc": CtcFamily(),
    "whisper": WhisperFamily(),
}
