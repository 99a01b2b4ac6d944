"""Find the reasons why the error rates of a run may differ from those that its model will have on new speech."""

from __future__ import annotations

import json
from collections.abc import Iterator

from shard_tools.corpus import Corpus, Utterance
from sstream.progress import some
from sstream.recipe.run import Run


def find_overlaps(run: Run) -> list[str]:
    """Return a sentence for each training corpus that shares utterances or speakers with dev or test."""
    sentences = []
    for scored in run.scored_roles:
        marks = {mark for utterance in run.corpora[scored] for mark in _marks(utterance)}
        speakers = {utterance.speaker for utterance in run.corpora[scored]}
        for role in run.training_roles:
            ids, names = set(), set()
            for utterance in run.corpora[role]:
                if not marks.isdisjoint(_marks(utterance)):
                    ids.add(utterance.id)
                if utterance.speaker in speakers:
                    names.add(utterance.speaker)
            sentences += [
                f"The {role} speech shares {len(shared):,} {what} with {scored} ({some(sorted(shared))}), "
                f"so expect more errors on new speech than on {scored}."
                for what, shared in (("utterances", ids), ("speakers", names))
                if shared
            ]
    return sentences


def find_caveats(run: Run) -> list[str]:
    """Return a sentence for each part of dev and test that is not scored, and for speakers who are not known."""
    unscored = [sentence for role in run.scored_roles for sentence in _unscored_speech(role, run.corpora[role])]
    return [*unscored, *_unknown_speakers(run)]


def _unscored_speech(role: str, corpus: Corpus) -> Iterator[str]:
    file = corpus.location / "skipped.json"
    if skipped := [entry["id"] for entry in json.loads(file.read())] if file.exists() else []:
        yield (
            f"The audio of {len(skipped):,} of {role}'s {len(corpus) + len(skipped):,} utterances is missing or "
            f"unusable ({some(skipped, 3)}), so they are not scored."
        )
    if count := len(corpus) - corpus.transcribed:
        yield f"{count:,} of {role}'s {len(corpus):,} utterances have no transcript, so they are not scored."


def _unknown_speakers(run: Run) -> Iterator[str]:
    unknown = [role for role, corpus in run.corpora.items() if not _names_speakers(corpus)]
    if unknown:
        scored = [role for role in run.scored_roles if role in unknown] or run.scored_roles
        yield (
            f"The speakers of the {' and '.join(unknown)} speech are unknown, so training may have heard the voices "
            f"of {' and '.join(scored)}. If it did, expect more errors on new speakers."
        )


def _names_speakers(corpus: Corpus) -> bool:
    """Where a source names no speaker, the recording or the utterance itself stands in for one."""
    return any(utterance.speaker not in (utterance.recording, utterance.id) for utterance in corpus)


def _marks(utterance: Utterance) -> list[object]:
    """Return an utterance's two identifying keys: its audio's hash, and its id with its length.

    The second key still matches after the audio is re-encoded.
    """
    return [utterance.sha256, (utterance.id, round(utterance.seconds, 1))]
