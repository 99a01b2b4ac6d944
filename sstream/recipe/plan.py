"""Tell the user, before the long work starts, what a run was given, what it will do, and what will hold it back."""

from __future__ import annotations

import math
import os
import re
from collections import Counter
from collections.abc import Iterator

from sstream.progress import counted, note
from sstream.recipe.cost import LABELLING_MINUTES_PER_GB, gigabytes
from sstream.recipe.families import family_of
from sstream.recipe.inputs.inputs import Inputs
from sstream.recipe.run import Run

_FIXED_MINUTES, _FIXED_GB = 1.5, 0.2
_FEW_DEV_WORDS, _FEW_TRANSCRIBED_WORDS, _LITTLE_TEXT_WORDS = 300, 1000, 50_000
_BROKEN_WORD = re.compile(r"\w*[a-zà-ÿ]\?+[a-zà-ÿ]\w*")


def announce_plan(run: Run, inputs: Inputs) -> None:
    for role, corpus in run.corpora.items():
        speakers = len({utterance.speaker for utterance in corpus})
        size = f"{corpus.seconds / 3600:,.2f} hours, {counted(len(corpus), 'utterance')}"
        note(f"{role.capitalize()}: {size}, {counted(speakers, 'speaker')}")
    rounds = run.config.rounds
    steps = ["label the speech with the teacher"] if inputs.teachers else []
    steps.append(family_of(run.config).first_step)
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
    cost = family_of(config).cost(run, hours, rounds, decoded)
    teaching = LABELLING_MINUTES_PER_GB * sum(map(gigabytes, inputs.teachers)) * sum(hours.values())
    cores = run.cluster.workers if run.cluster.workers is not None else os.cpu_count()
    minutes = _FIXED_MINUTES + cost.driver_minutes + (cost.actor_minutes + teaching) / (cores or 1)
    time = (
        f"{minutes / 120:.0f} to {minutes / 30:.0f} hours"
        if minutes > 180
        else f"{minutes / 2:.0f} to {2 * minutes:.0f} minutes"
    )
    disk = _FIXED_GB + cost.gigabytes + sum(map(gigabytes, inputs.teachers))
    return f"From the start and without a GPU, expect {time}, and about {disk:,.1f} GB beside the packed audio"


def weaknesses(run: Run, inputs: Inputs) -> list[str]:
    """Return a sentence for each thing that will make the result poor, with the option that helps."""
    return [*_lost_letters(run), *_scarce_data(run, inputs), *family_of(run.config).awkward_audio(run)]


def _lost_letters(run: Run) -> Iterator[str]:
    """Excel's plain CSV format writes a question mark for each letter that its code page lacks."""
    texts = (each.text or "" for each in run.corpora.get("transcribed", ()))
    if words := [found[0] for text in texts if (found := _BROKEN_WORD.search(text))]:
        yield (
            f"{len(words):,} transcripts have a question mark inside a word, as in {words[0]}. If letters were lost "
            "when the table was saved, save it again as CSV UTF-8."
        )


def _scarce_data(run: Run, inputs: Inputs) -> Iterator[str]:
    corpora, words = run.corpora, inputs.transcribed_words
    is_from_scratch = not (inputs.teachers or inputs.finetunes)
    if is_from_scratch and words < _FEW_TRANSCRIBED_WORDS:
        yield f"Only {words:,} words are transcribed. Transcribe more, or give a --teacher that knows the language."
    if (
        not inputs.has_language_model
        and not inputs.teachers
        and family_of(run.config).uses_language_model
        and words < _LITTLE_TEXT_WORDS
    ):
        yield "There is little text for a language model, from whose corrections a student learns. Give --lm-text."
    if 0 < (dev_words := sum(map(len, inputs.transcripts("dev")))) < _FEW_DEV_WORDS:
        yield f"Dev has only {dev_words} words, so the choices made on it are noisy. Give a larger --dev."
    seconds = {role: corpus.seconds for role, corpus in corpora.items()}
    if seconds.get("untranscribed", math.inf) < seconds.get("transcribed", 0) / 2:
        yield "Most of the speech is transcribed already, so expect a small gain. Give more --untranscribed audio."
