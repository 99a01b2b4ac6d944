"""The table of families, by the setting `criterion.kind`, and the choice among them."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from shard_tools.sources.listing import Listing
from shard_tools.storage import Location
from sstream.cluster.cluster import Cluster
from sstream.models.pretrained import PretrainedModel
from sstream.recipe.config.config import Config
from sstream.recipe.families.cross_entropy import CrossEntropyFamily
from sstream.recipe.families.ctc import CtcFamily
from sstream.recipe.families.lfmmi import LfmmiFamily
from sstream.recipe.families.pretrained import PretrainedFamily
from sstream.recipe.families.whisper import WhisperFamily
from sstream.recipe.family import Family
from sstream.recipe.run import Run
from sstream.recipe.stages import Stages
from sstream.train.process_group import ProcessGroup

FAMILIES: dict[str, Family[Any]] = {
    **dict.fromkeys(["frame", "state", "phone", "nce"], CrossEntropyFamily()),
    "lfmmi": LfmmiFamily(),
    "ctc": CtcFamily(),
    "whisper": WhisperFamily(),
}
USUAL_FAMILY = FAMILIES["lfmmi"]
"""What `criterion.kind=auto` comes to, unless there is little speech or a setting asks for cross-entropy."""
# 3,000 words are about 20 minutes of speech. LF-MMI beats cross-entropy with that much, and loses with five minutes.
_LFMMI_FROM_WORDS = 3000


def family_of(config: Config) -> Family[Any]:
    """Return the family of a run. Until `auto` is settled, it counts as cross-entropy, which takes every method."""
    if (kind := config.criterion.kind) not in ("auto", *FAMILIES):
        raise InputError(f"criterion.kind cannot be {kind!r}. Choose auto or one of {', '.join(FAMILIES)}")
    return FAMILIES.get(kind, FAMILIES["frame"])


def automatic_criterion(config: Config, sequence_settings: Sequence[str], transcribed_words: int) -> tuple[str, str]:
    """Settle `criterion.kind=auto`, and give the reason. `sequence_settings` are those that the user has changed."""
    if asking := [*config.cross_entropy_methods, *(sequence_settings if config.sequence.criterion != "none" else ())]:
        return "frame", f"{asking[0]} is set, which LF-MMI does not have"
    reason = f"there are {transcribed_words:,} transcribed words, and LF-MMI does better from {_LFMMI_FROM_WORDS:,} on"
    return "lfmmi" if transcribed_words >= _LFMMI_FROM_WORDS else "frame", reason


def finetuning_criterion(student: PretrainedModel) -> str:
    return next(kind for kind, family in FAMILIES.items() if student.recogniser in family.finetunes)


def student_of(config: Config) -> PretrainedModel | None:
    """Open the pretrained model that a run fine-tunes, if there is one."""
    return family.open(config) if isinstance(family := family_of(config), PretrainedFamily) else None


def start_run(
    speech: Mapping[str, Corpus | Listing],
    config: Config,
    out: Location,
    cluster: Cluster,
    group: ProcessGroup,
    supervised: Collection[str] = ("transcribed",),
    stages: Stages | None = None,
) -> Run:
    """Make a `Run` with the alignments that the family of `config` needs."""
    return Run(speech, config, out, cluster, group, supervised, stages, family_of(config).aligns_to_lattices)
