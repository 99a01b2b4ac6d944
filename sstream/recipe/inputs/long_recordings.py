"""Cut the transcribed recordings that are too long to be utterances, before the recipe starts."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path

from shard_tools.audio.limits import MAX_UTTERANCE_SECONDS
from shard_tools.errors import InputError
from shard_tools.sources.listing import Entry, File, Listing
from shard_tools.sources.measure import measure
from shard_tools.sources.sides import add_entry
from shard_tools.storage import Location
from sstream.cluster.cluster import Cluster
from sstream.models.model import Model
from sstream.progress import note, some
from sstream.recipe.inputs.splits import Speech
from sstream.steps.segmenting.segment import segment_listing
from sstream.train.process_group import ProcessGroup

_WORTH_MEASURING = 1000  # characters of text


def with_long_recordings_cut(
    speech: Mapping[str, Speech | None],
    model: Model | None,
    train_model: Callable[[Listing], Model],
    out: Location,
    cluster: Cluster,
    group: ProcessGroup,
) -> dict[str, Speech | None]:
    """Replace each long recording by the stretches that agree with its text. The rest becomes untranscribed speech.

    Without a `model` to decode them with, `train_model` trains one on the other transcribed speech.
    """
    source, untranscribed = speech.get("transcribed"), speech.get("untranscribed")
    if not isinstance(source, Listing) or not (long := {entry.id for entry in source if _is_long(entry)}):
        return dict(speech)
    found = (
        f"{len(long):,} transcribed recordings are over {MAX_UTTERANCE_SECONDS // 60} minutes ({some(sorted(long), 3)})"
    )
    short = source.filter(lambda entry: entry.id not in long)
    if model is None and not any(entry.text for entry in short):
        raise InputError(f"{found}, and it takes a model to cut them: give a --teacher, or add some short utterances")
    note(f"{found}, so {'the pretrained model' if model else 'a model of the other utterances'} cuts them first")
    model = model or train_model(short.filter(lambda entry: bool(entry.text)))
    recordings = source.filter(lambda entry: entry.id in long)
    if not group.is_main:  # It then finds the main rank's results.
        group.wait()
    cut = segment_listing(out, model, recordings, cluster)
    if group.is_main:
        group.wait()
    for entry in cut:
        if entry.text or untranscribed is None:
            add_entry(short, entry)
        elif isinstance(untranscribed, Listing):
            add_entry(untranscribed, entry)
    if untranscribed is not None and not isinstance(untranscribed, Listing):
        note("The untranscribed speech is packed already, so the rest of those recordings does not join it")
    if not any(entry.text for entry in short):
        raise InputError("no transcript agrees with its recording, so there is no transcribed speech to train on")
    return {**speech, "transcribed": short}


def _is_long(entry: Entry) -> bool:
    audio = entry.audio
    if entry.span or len(entry.text or "") < _WORTH_MEASURING or not isinstance(audio, File) or audio.size is not None:
        return False
    return (measures := measure(Path(audio.path))) is not None and measures.seconds > MAX_UTTERANCE_SECONDS
