"""Language models and lexicons from plain text."""

from __future__ import annotations

from collections.abc import Sequence

from shard_tools.errors import InputError
from shard_tools.outputs import Outputs
from shard_tools.storage import Place
from sstream.api.arguments import File, as_list
from sstream.lang.alphabet import Alphabet
from sstream.lang.graphemes import graphemic_lexicon
from sstream.lang.lexicon import Lexicon, read_lexicon
from sstream.lang.ngrams import kneser_ney
from sstream.lang.ngrams.arpa import MAX_ORDER, format_arpa
from sstream.lang.ngrams.model import SPECIAL_WORDS
from sstream.lang.ngrams.subword_lm import in_pieces, open_ngrams
from sstream.lang.sentences import Text, number_words, read_sentences
from sstream.lang.text_settings import TextSettings
from sstream.models.folder import read_model
from sstream.progress import Progress


def train_lm(
    text: File | Sequence[File],
    out: File,
    *,
    order: int = 3,
    min_count: int = 1,
    lexicon: File | None = None,
    max_words: int | None = None,
    subwords: Place | None = None,
    language: str | None = None,
    normalize: bool = True,
    encoding: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write a Kneser-Ney ARPA model of text with a sentence on each line.

    The vocabulary comes from `lexicon`, or else is the `max_words` commonest words. Other words count as `<unk>`.
    With `subwords`, a model that has an open vocabulary, the language model is over that model's subwords instead.
    The text is normalised unless `normalize` is false, and its numbers are spelled out in `language`.
    If `out` exists with other content, it is replaced only with `overwrite`.
    """
    if not 1 <= order <= MAX_ORDER:
        raise InputError(f"the order must be from 1 to {MAX_ORDER}")
    outputs = Outputs([*as_list(text), lexicon], overwrite)
    outputs.check_file(out, signature=b"\\data\\")
    settings, pieces = _vocabulary(subwords, lexicon, max_words, TextSettings(normalize=normalize, language=language))
    numbered = _read(text, lexicon, max_words, encoding, settings)
    with outputs, outputs.open(out) as file, Progress("Estimating the language model"):
        if pieces is None:
            words, ngrams = numbered.words, kneser_ney.estimate(numbered.ids, len(numbered.words), order, min_count)
        else:
            words, ngrams = [*SPECIAL_WORDS, *pieces.entries], open_ngrams(numbered, pieces, order, min_count=min_count)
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
    subwords: Place | None = None,
    language: str | None = None,
    normalize: bool = True,
    encoding: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write a small recurrent language model for rescoring. The text and vocabulary are as for `train_lm`."""
    from sstream.models.parts import store_neural_lm
    from sstream.train import neural_lm

    if width < 16 or epochs < 1 or seed < 0:
        raise InputError("a neural language model needs a width of 16 or more, 1 epoch or more, and a seed from 0")
    outputs = Outputs([*as_list(text), lexicon], overwrite)
    outputs.check_file(out, signature=b'{"__metadata__"')
    settings, pieces = _vocabulary(subwords, lexicon, max_words, TextSettings(normalize=normalize, language=language))
    numbered = _read(text, lexicon, max_words, encoding, settings)
    numbered = numbered if pieces is None else in_pieces(numbered, pieces)
    with outputs, outputs.open(out) as file, Progress("Training the language model", epochs) as progress:
        file.write(store_neural_lm(neural_lm.train_neural_lm(numbered, width, epochs, seed, progress.update)).encode())


def make_lexicon(
    text: File | Sequence[File],
    out: File,
    *,
    max_words: int | None = None,
    language: str | None = None,
    normalize: bool = True,
    encoding: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write a lexicon that spells each word of the text with its letters."""
    outputs = Outputs(as_list(text), overwrite)
    outputs.check_file(out)
    counts = _read(text, None, max_words, encoding, TextSettings(normalize=normalize, language=language)).counts()
    lexicon = graphemic_lexicon(counts, Alphabet.learn(counts))
    with outputs, outputs.open(out) as file:
        for word, variants in lexicon.entries.items():
            file.write(f"{word} {' '.join(variants[0].phones)}\n".encode())


def _vocabulary(
    subwords: Place | None, lexicon: File | None, max_words: int | None, settings: TextSettings
) -> tuple[TextSettings, Lexicon | None]:
    """Return how to normalise the text, and the open vocabulary of the model `subwords` if that is given."""
    if subwords is None:
        return settings, None
    if lexicon is not None or max_words is not None:
        raise InputError("--subwords gives the vocabulary, so it goes with neither --lexicon nor --max-words")
    if not (model := read_model(subwords)).has_subwords:
        raise InputError(f"{subwords} has a vocabulary of words, so leave out --subwords")
    return model.text_settings.changed(language=settings.language), model.lexicon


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
