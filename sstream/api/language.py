"""Language models and lexicons from plain text."""

from __future__ import annotations

from collections.abc import Sequence

from shard_tools.errors import InputError
from shard_tools.storage import open_output
from sstream.api.arguments import File, as_list
from sstream.lang import kneser_ney
from sstream.lang.arpa import MAX_ORDER, format_arpa
from sstream.lang.graphemes import graphemic_lexicon
from sstream.lang.lexicon import read_lexicon
from sstream.lang.sentences import Text, number_words, read_sentences
from sstream.lang.text_settings import TextSettings
from sstream.progress import Progress


def train_lm(
    text: File | Sequence[File],
    out: File,
    *,
    order: int = 3,
    min_count: int = 1,
    lexicon: File | None = None,
    max_words: int | None = None,
    language: str | None = None,
    normalize: bool = True,
    encoding: str | None = None,
) -> None:
    """Write a Kneser-Ney ARPA model of text with a sentence on each line.

    The vocabulary comes from `lexicon`, or else is the `max_words` commonest words. Other words count as `<unk>`.
    The text is normalised unless `normalize` is false, and its numbers are spelled out in `language`.
    """
    if not 1 <= order <= MAX_ORDER:
        raise InputError(f"the order must be from 1 to {MAX_ORDER}")
    words, ids = _read(text, lexicon, max_words, encoding, TextSettings(normalize=normalize, language=language))
    with open_output(out) as file, Progress("Estimating the language model"):
        ngrams = kneser_ney.estimate(ids, len(words), order, min_count)
        file.writelines(line.encode() for line in format_arpa(words, ngrams))


def train_neural_lm(
    text: File | Sequence[File],
    out: File,
    *,
    width: int = 256,
    epochs: int = 3,
    seed: int = 0,
    lexicon: File | None = None,
    max_words: int | None = None,
    language: str | None = None,
    normalize: bool = True,
    encoding: str | None = None,
) -> None:
    """Write a small recurrent language model for rescoring. The text and vocabulary are as for `train_lm`."""
    from sstream.models.parts import store_neural_lm
    from sstream.train import neural_lm

    if width < 16 or epochs < 1 or seed < 0:
        raise InputError("a neural language model needs a width of 16 or more, 1 epoch or more, and a seed from 0")
    numbered = _read(text, lexicon, max_words, encoding, TextSettings(normalize=normalize, language=language))
    with open_output(out) as file, Progress("Training the language model", epochs) as progress:
        file.write(store_neural_lm(neural_lm.train_neural_lm(numbered, width, epochs, seed, progress.update)).encode())


def make_lexicon(
    text: File | Sequence[File],
    out: File,
    *,
    max_words: int | None = None,
    language: str | None = None,
    normalize: bool = True,
    encoding: str | None = None,
) -> None:
    """Write a lexicon that spells each word of the text with its letters."""
    lexicon = graphemic_lexicon(
        _read(text, None, max_words, encoding, TextSettings(normalize=normalize, language=language)).words
    )
    with open_output(out) as file:
        for word, variants in lexicon.entries.items():
            file.write(f"{word} {' '.join(variants[0].phones)}\n".encode())


def _read(
    text: File | Sequence[File],
    lexicon: File | None,
    max_words: int | None,
    encoding: str | None,
    settings: TextSettings,
) -> Text:
    if max_words is not None and (max_words < 1 or lexicon is not None):
        raise InputError("the vocabulary is either a lexicon or a number of words above 0")
    known = None if lexicon is None else read_lexicon(lexicon, encoding)
    return number_words(read_sentences(as_list(text), encoding, settings, known), known, max_words)
