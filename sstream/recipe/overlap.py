"""Find speech that is both trained on and scored, which makes a result look better than it is."""

from __future__ import annotations

from shard_tools.corpus import Utterance
from sstream.progress import some
from sstream.recipe.run import Run


def find_overlaps(run: Run) -> list[str]:
    """Return a sentence for each training corpus that shares utterances or speakers with dev or test."""
    sentences = []
    for scored in [role for role in run.corpora if role not in run.training_roles]:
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


def _marks(utterance: Utterance) -> list[object]:
    """Return an utterance's two identifying keys: its audio's hash, and its id with its length.

    The second key still matches after the audio is re-encoded.
    """
    return [utterance.sha256, (utterance.id, round(utterance.seconds, 1))]
