"""Tell the user, before the long work starts, what a run was given, what it will do, and what will hold it back."""

from __future__ import annotations

import math
import os
from collections import Counter
from collections.abc import Iterator, Mapping
from statistics import median
from typing import NamedTuple

from sstream.features.stored import usual_rate
from sstream.models.model import Model
from sstream.pretrained.files import open_encoder, open_student
from sstream.progress import note
from sstream.recipe.inputs.inputs import Inputs
from sstream.recipe.run import Run
from sstream.recipe.training import default_epochs

# Minutes of one core of a recent server, for an hour of speech. They were fitted to runs on LibriSpeech and Mboshi.
_FEATURE_MINUTES, _GMM_MINUTES, _DECODING_MINUTES = 0.5, 2.5, 1.0
_EPOCH_MINUTES, _AT_WIDTH = {"lfmmi": 0.2, "frame": 0.45}, 256
# The same, for each gigabyte of a pretrained model's files.
_LABELLING_MINUTES_PER_GB, _ENCODER_MINUTES_PER_GB, _FINETUNING_MINUTES_PER_GB = 25.0, 6.0, 40.0
_FIXED_MINUTES, _GB_PER_HOUR, _FIXED_GB = 1.5, 0.1, 0.2

_FEW_DEV_WORDS, _FEW_TRANSCRIBED_WORDS, _LITTLE_TEXT_WORDS = 300, 1000, 50_000
_SECONDS_TO_ADAPT = 15


class _Cost(NamedTuple):
    """The minutes of one core that the driver needs, those that the actors share, and the space on disk."""

    driver_minutes: float
    actor_minutes: float
    gigabytes: float


def announce_plan(run: Run, inputs: Inputs) -> None:
    for role, corpus in run.corpora.items():
        speakers = len({utterance.speaker for utterance in corpus})
        size = f"{corpus.seconds / 3600:,.2f} hours, {len(corpus):,} utterances, {speakers:,} speaker"
        note(f"{role.capitalize()}: {size}{'s' if speakers > 1 else ''}")
    rounds = run.config.rounds
    steps = ["label the speech with the teacher"] if inputs.teachers else []
    steps.append("score the pretrained model" if inputs.finetunes else "train GMMs and a seed network")
    if rounds:
        steps.append("label the rest and train a student" + (f", in up to {rounds} rounds" if rounds > 1 else ""))
    if rounds and inputs.oracle_text and run.config.oracle:
        steps.append("repeat that with the true transcripts")
    note(f"Plan: {'; '.join(steps)}. {_estimate(run, inputs)}")
    for sentence in weaknesses(run, inputs):
        note(f"Warning: {sentence}")


def _estimate(run: Run, inputs: Inputs) -> str:
    config, hours = run.config, Counter({role: corpus.seconds / 3600 for role, corpus in run.corpora.items()})
    rounds = config.rounds * (2 if inputs.oracle_text and config.oracle else 1)
    decoded = rounds * hours["untranscribed"] + (rounds + 1) * (hours["dev"] + hours["test"])
    cost = (_finetuning_cost if inputs.finetunes else _cost_from_scratch)(run, hours, rounds, decoded)
    teaching = _LABELLING_MINUTES_PER_GB * sum(map(_gigabytes, inputs.teachers)) * sum(hours.values())
    cores = run.cluster.workers if run.cluster.workers is not None else os.cpu_count()
    minutes = _FIXED_MINUTES + cost.driver_minutes + (cost.actor_minutes + teaching) / (cores or 1)
    time = (
        f"{minutes / 120:.0f} to {minutes / 30:.0f} hours"
        if minutes > 180
        else f"{minutes / 2:.0f} to {2 * minutes:.0f} minutes"
    )
    disk = _FIXED_GB + cost.gigabytes + sum(map(_gigabytes, inputs.teachers))
    return f"From the start and without a GPU, expect {time}, and about {disk:,.1f} GB beside the packed audio"


def _cost_from_scratch(run: Run, hours: Mapping[str, float], rounds: int, decoded_hours: float) -> _Cost:
    config = run.config
    known, rest = hours["transcribed"] or min(hours["untranscribed"], 1), hours["untranscribed"]
    encoder = _gigabytes(open_encoder(config.features.encoder)) if config.features.encoder else 0
    features = (_FEATURE_MINUTES + _ENCODER_MINUTES_PER_GB * encoder) * sum(hours.values())
    seed, student = config.train.seed, config.train.initial
    epoch_hours = (seed.epochs or default_epochs(known, 1, seed)) * known
    epoch_hours += rounds * (student.epochs or default_epochs(known + rest, 2, student)) * (known + rest)
    per_epoch = _EPOCH_MINUTES.get(config.criterion.kind, _EPOCH_MINUTES["frame"])
    training = epoch_hours * per_epoch * ((run.architecture.width or _AT_WIDTH) / _AT_WIDTH) ** 1.5
    return _Cost(
        _GMM_MINUTES * min(known, config.gmm.max_hours) + training,
        features + _DECODING_MINUTES * decoded_hours,
        _GB_PER_HOUR * sum(hours.values()) * (2 if encoder else 1) + encoder,
    )


def _finetuning_cost(run: Run, hours: Mapping[str, float], rounds: int, decoded_hours: float) -> _Cost:
    """The disk holds the model as it came, each round's student, and the three models that the user gets."""
    train, size = run.config.train, _gigabytes(open_student(str(run.config.finetune.model), None))
    epoch_hours = (train.seed.epochs or 1) * hours["transcribed"]
    epoch_hours += rounds * (train.initial.epochs or 1) * (hours["transcribed"] + hours["untranscribed"])
    return _Cost(
        _FINETUNING_MINUTES_PER_GB * size * epoch_hours,
        _LABELLING_MINUTES_PER_GB * size * decoded_hours,
        size * (rounds + 4),
    )


def _gigabytes(model: Model) -> float:
    return sum(file.size for _, file in model.files.values()) / 1e9 if model.pretrained else 0.0


def weaknesses(run: Run, inputs: Inputs) -> list[str]:
    """Return a sentence for each thing that will make the result poor, with the option that helps."""
    return [*_scarce_data(run, inputs), *_awkward_audio(run, inputs)]


def _scarce_data(run: Run, inputs: Inputs) -> Iterator[str]:
    corpora, words = run.corpora, inputs.transcribed_words
    is_from_scratch = not (inputs.teachers or inputs.finetunes)
    if is_from_scratch and words < _FEW_TRANSCRIBED_WORDS:
        yield f"Only {words:,} words are transcribed. Transcribe more, or give a --teacher that knows the language."
    if (
        not inputs.has_language_model
        and not inputs.teachers
        and run.config.criterion.kind != "whisper"
        and words < _LITTLE_TEXT_WORDS
    ):
        yield "There is little text for a language model, from whose corrections a student learns. Give --lm-text."
    if 0 < (dev_words := sum(map(len, inputs.transcripts("dev")))) < _FEW_DEV_WORDS:
        yield f"Dev has only {dev_words} words, so the choices made on it are noisy. Give a larger --dev."
    seconds = {role: corpus.seconds for role, corpus in corpora.items()}
    if seconds.get("untranscribed", math.inf) < seconds.get("transcribed", 0) / 2:
        yield "Most of the speech is transcribed already, so expect a small gain. Give more --untranscribed audio."


def _awkward_audio(run: Run, inputs: Inputs) -> Iterator[str]:
    if inputs.finetunes:
        return
    for role in run.training_roles:
        corpus, seconds = run.corpora[role], dict[str, float]()
        for utterance in corpus.utterances(corpus.shards[0]):
            seconds[utterance.speaker] = seconds.get(utterance.speaker, 0) + utterance.seconds
        if run.features.transform == "fmllr" and len(seconds) > 3 and median(seconds.values()) < _SECONDS_TO_ADAPT:
            yield (
                f"Most speakers of the {role} speech have under {_SECONDS_TO_ADAPT} s, so adaptation gains less. "
                "Name the speakers in a column `speaker`, or pack with --folder-speakers."
            )
        if 0 < (rate := usual_rate(corpus) or 0) < (run.features.sample_rate or 0):
            yield f"The {role} audio has only {rate:,} Hz, unlike the rest. Add --set features.sample_rate={rate}."
