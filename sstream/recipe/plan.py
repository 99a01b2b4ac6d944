"""Tell the user, before the long work starts, what a run was given, what it will do, and what will hold it back."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator
from statistics import median

from sstream.features.stored import usual_rate
from sstream.models.model import Model
from sstream.progress import note
from sstream.recipe.inputs import Inputs
from sstream.recipe.run import Run
from sstream.recipe.training import default_epochs

# Minutes of one core of a recent server, for an hour of speech. They were fitted to runs on LibriSpeech and Mboshi.
_FEATURE_MINUTES, _GMM_MINUTES, _DECODING_MINUTES = 0.5, 2.5, 1.0
_EPOCH_MINUTES, _AT_WIDTH = {"lfmmi": 0.2, "frame": 0.45}, 256
_PRETRAINED_MINUTES_PER_GB = 40.0
_FIXED_MINUTES, _GB_PER_HOUR, _FIXED_GB = 1.5, 0.1, 0.2

_FEW_DEV_WORDS, _FEW_TRANSCRIBED_WORDS, _LITTLE_TEXT_WORDS = 300, 1000, 50_000
_SECONDS_TO_ADAPT = 15


def announce_plan(run: Run, inputs: Inputs) -> None:
    for role, corpus in run.corpora.items():
        speakers = len({utterance.speaker for utterance in corpus})
        size = f"{corpus.seconds / 3600:,.2f} hours, {len(corpus):,} utterances, {speakers:,} speakers"
        note(f"{role.capitalize()}: {size}")
    rounds = run.config.rounds
    steps = ["label the speech with the teacher"] if inputs.teachers else []
    steps.append("score the pretrained model" if inputs.finetunes else "train GMMs and a seed network")
    if rounds:
        steps.append(f"label the rest and train a student, in up to {rounds} round{'s' if rounds > 1 else ''}")
    if rounds and inputs.oracle_text and run.config.oracle:
        steps.append("repeat that with the true transcripts")
    note(f"Plan: {'; '.join(steps)}. {_estimate(run, inputs)}")
    for sentence in weaknesses(run, inputs):
        note(f"Warning: {sentence}")


def _estimate(run: Run, inputs: Inputs) -> str:
    config, hours = run.config, Counter({role: corpus.seconds / 3600 for role, corpus in run.corpora.items()})
    if inputs.finetunes or config.features.encoder:
        return "There is no estimate of the time for a pretrained network, but each stage shows its own"
    known, rest = hours["transcribed"] or min(hours["untranscribed"], 1), hours["untranscribed"]
    rounds = config.rounds * (2 if inputs.oracle_text and config.oracle else 1)
    teachers = _PRETRAINED_MINUTES_PER_GB * sum(map(_gigabytes, inputs.teachers))
    decoded = rounds * rest + (rounds + 2) * (hours["dev"] + hours["test"])
    on_actors = (_FEATURE_MINUTES + teachers) * sum(hours.values()) + _DECODING_MINUTES * decoded
    epoch_hours = (config.train.seed.epochs or default_epochs(known, 1)) * known
    epoch_hours += rounds * (config.train.initial.epochs or default_epochs(known + rest, 2)) * (known + rest)
    per_epoch = _EPOCH_MINUTES.get(config.criterion.kind, _EPOCH_MINUTES["frame"])
    training = epoch_hours * per_epoch * ((run.architecture.width or _AT_WIDTH) / _AT_WIDTH) ** 1.5
    cores = run.cluster.workers if run.cluster.workers is not None else os.cpu_count()
    minutes = _FIXED_MINUTES + _GMM_MINUTES * min(known, config.gmm.max_hours) + on_actors / (cores or 1) + training
    time = (
        f"{minutes / 90:.0f} to {minutes / 30:.0f} hours"
        if minutes > 180
        else f"{minutes / 1.5:.0f} to {2 * minutes:.0f} minutes"
    )
    disk = _FIXED_GB + _GB_PER_HOUR * sum(hours.values())
    return f"From the start and without a GPU, expect {time}, and about {disk:,.1f} GB beside the packed audio"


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
    if {"transcribed", "untranscribed"} <= corpora.keys() and corpora["untranscribed"].seconds < corpora[
        "transcribed"
    ].seconds / 2:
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
                f"Most speakers of the {role} speech have under {_SECONDS_TO_ADAPT} s, too little to adapt to. "
                "Name the speakers in a column `speaker`, or pack with --folder-speakers."
            )
        if 0 < (rate := usual_rate(corpus) or 0) < (run.features.sample_rate or 0):
            yield f"The {role} audio has only {rate:,} Hz, unlike the rest. Add --set features.sample_rate={rate}."
