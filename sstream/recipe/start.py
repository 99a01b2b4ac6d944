"""From the options of `selftrain` to a finished run: settle the settings, and run the recipe."""

from typing import Any

from shard_tools.storage import Location, Place
from sstream.cluster.cluster import Cluster
from sstream.lang.text_settings import TextSettings
from sstream.pretrained.files import ENCODER_ONLY, open_student, split_name
from sstream.recipe.changes import Changes
from sstream.recipe.families import finetuning_criterion, start_run
from sstream.recipe.gpu_defaults import for_device
from sstream.recipe.inputs.curation import curated
from sstream.recipe.inputs.inputs import Inputs
from sstream.recipe.plan import announce_plan
from sstream.recipe.run import Run
from sstream.recipe.selftrain import run_selftrain
from sstream.recipe.stages import Stages
from sstream.recipe.teaching import with_teachers_words
from sstream.train.process_group import ProcessGroup

_ENCODER_FEATURES = {"features.transform": "none", "features.bins": 128}
# sherpa-onnx hears each utterance alone and once, tracks no pitch, and cannot spell words from their phones.
_PORTABLE = {"features.transform": "lda", "features.normalize_over": "utterance", "features.pitch": False}
_PORTABLE |= {"vocabulary.unknown_words": "never"}
# An encoder that has never written a word needs more training than a recogniser that is only adapted.
_NEW_OUTPUT_LAYER = {"train.seed.epochs": None, "train.seed.augment.time_masks": 2, "rounds": 2}
_FASTER_LORA = {"train.seed.learning_rate": 1e-3, "train.initial.learning_rate": 5e-4}


def with_options(
    changes: Changes, text: TextSettings, encoder: Place | None, finetune: Place | None = None, portable: bool = False
) -> Changes:
    """Add the settings that these options are short for."""
    values = changes.values | {f"text.{name}": value for name, value in text.model_dump(exclude_defaults=True).items()}
    if encoder is not None:
        values = _ENCODER_FEATURES | values | {"features.kind": "encoder", "features.encoder": _full_name(encoder)}
    if portable and finetune is None:
        values = _PORTABLE | values
    if finetune is not None:
        student = open_student(finetune, text.language, for_ctc=values.get("criterion.kind") == "ctc")
        values |= {"finetune.model": _full_name(finetune), "criterion.kind": finetuning_criterion(student)}
        if student.recogniser == ENCODER_ONLY:
            values = _NEW_OUTPUT_LAYER | ({} if values.get("finetune.method") == "full" else _FASTER_LORA) | values
    return Changes.read(None, values)


def _full_name(model: Place) -> str:
    """Return `hf:NAME[@REVISION]` as it is, and a folder as an absolute path, which a sweep can find again."""
    return "@".join(filter(None, split_name(str(model))))


def run_recipe(
    changes: Changes, inputs: Inputs, out: Location, group: ProcessGroup, cluster: Cluster
) -> dict[str, Any]:
    """Choose the criterion, run the recipe, and return the content of results.json."""
    if inputs.given_lexicon is None and not inputs.finetunes:
        changes = changes.for_letters()
    if "untranscribed" not in inputs.speech:
        changes = Changes(changes.values | {"rounds": 0})
    inputs.check(changes.config())
    stages = Stages(out / "stages", group)
    # A teacher's words can still change the criterion, but not what the run is given.
    likely = changes.config(changes.choose_criterion(inputs.transcribed_words)[0])
    inputs = curated(Run(inputs.speech, likely, out, cluster, group, stages=stages), inputs)
    if "untranscribed" not in inputs.speech:  # All of it has been corrected.
        changes = Changes(changes.values | {"rounds": 0})
    announce_plan(first := Run(inputs.speech, likely, out, cluster, group, stages=stages), inputs)
    if inputs.teachers:
        inputs = with_teachers_words(inputs, out, cluster, group, stages)
    criterion, reason = changes.choose_criterion(inputs.transcribed_words)
    changes.announce(criterion, reason)
    hours = first.training_hours
    config = for_device(changes, criterion, hours, out, cluster, group).config(criterion)
    run = start_run(inputs.speech, config, out, cluster, group, stages=stages)
    return run_selftrain(run, inputs).write()
