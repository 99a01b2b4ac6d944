"""Name the one change to a run that is likely to remove the most errors."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

# The share of the errors that each step removed in the runs of docs/results.md.
_ENCODER_GAIN, _TEXT_GAIN, _SPEECH_GAIN, _TEACHER_GAIN, _LARGER_ENCODER_GAIN = 0.3, 0.25, 0.2, 0.15, 0.1
# A word outside the vocabulary causes about two errors, and more text brings about half of those words.
_ERRORS_SAVED_BY_A_WORD = 0.9
_ENOUGH_TRANSCRIBED_WORDS, _ENOUGH_UNTRANSCRIBED_HOURS = 50_000, 0.5
_SMALL_ENCODERS = "whisper-tiny", "whisper-base"


def best_next_step(results: dict[str, Any]) -> str:
    """Return a sentence of advice, which is empty if the run has done all that is known to help."""
    if not results.get("vocabulary") or not (steps := list(_steps(results))):
        return ""
    return f"Of all changes, this one is likely to gain most: {max(steps)[1]}."


def _steps(results: dict[str, Any]) -> Iterator[tuple[float, str]]:
    """Yield each step that the run has not taken, with the share of the errors that it is expected to remove."""
    config, vocabulary, wer = results["config"], results["vocabulary"], results["wer"][results["best"]]["dev"]
    encoder, student = config["features"]["encoder"], config["finetune"]["model"]
    if not encoder and not student:
        yield _ENCODER_GAIN, "train on a pretrained encoder, with --encoder hf:openai/whisper-base"
    if encoder and encoder.endswith(_SMALL_ENCODERS):
        yield _LARGER_ENCODER_GAIN, "take a larger encoder, such as hf:openai/whisper-small or hf:facebook/w2v-bert-2.0"
    if student and not results["teachers"] and "transcribed" not in results["corpora"]:
        yield _TEACHER_GAIN, "let a larger model label the speech, with --teacher"
    if results["corpora"].get("untranscribed", {}).get("hours", 0) < _ENOUGH_UNTRANSCRIBED_HOURS:
        yield _SPEECH_GAIN, "give some hours of untranscribed speech"
    lacks_text = not vocabulary["has_text"] and vocabulary["transcribed_words"] < _ENOUGH_TRANSCRIBED_WORDS
    if lacks_text and config["criterion"]["kind"] != "whisper":
        yield _TEXT_GAIN, "give more text of the kind that is spoken, with --lm-text"
    elif (unknown := vocabulary["unknown_share"]) and wer and not student:  # A pretrained model spells any word.
        option = "--words-from" if results["files"]["lm"] else "--lm-text"
        advice = (
            f"{unknown:.1%} of dev's words are outside the vocabulary, so give text that has more words with {option}"
        )
        yield min(_ERRORS_SAVED_BY_A_WORD * 100 * unknown / wer, 0.5), advice
