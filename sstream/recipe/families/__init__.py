"""The table of families, by the setting `criterion.kind`."""

from sstream.recipe.families.cross_entropy import CrossEntropyFamily
from sstream.recipe.families.lfmmi import LfmmiFamily
from sstream.recipe.family import Family

FAMILIES: dict[str, Family] = {
    **dict.fromkeys(["frame", "state", "phone", "nce"], CrossEntropyFamily()),
    "lfmmi": LfmmiFamily(),
}
