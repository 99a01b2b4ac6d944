"""Choose between a closed vocabulary of words and an open one of subwords."""

from __future__ import annotations

from shard_tools.errors import InputError
from sstream.lang.lexicon import Lexicon
from sstream.lang.ngrams.model import NgramModel
from sstream.lang.ngrams.subword_lm import train_subword_lm
from sstream.lang.scripts import is_unspaced
from sstream.lang.sentences import number_words
from sstream.lang.subwords import WORD_EDGE
from sstream.progress import note
from sstream.recipe.config.config import VocabularySettings
from sstream.recipe.inputs.inputs import Inputs
from sstream.recognisers.rescorer import check_vocabulary, is_over_subwords

_MANY_UNKNOWN_WORDS = 0.05


def lexicon_and_lm(inputs: Inputs, settings: VocabularySettings) -> tuple[Lexicon, NgramModel]:
    """Return what the graph is built from, and tell the user if that is subwords."""
    if inputs.given_lexicon or inputs.given_lm:
        if settings.units == "subwords":
            raise InputError(
                "subwords are learnt from text and spelled by their letters: give no --lexicon and no --lm"
            )
        return inputs.lexicon, inputs.lm
    dev = list(inputs.transcripts("dev"))
    words = [word for sentence in dev for word in sentence]
    # In a script without spaces, words are single characters, which subwords cannot build.
    unknown = [word for word in words if not inputs.lexicon.find(word) and not is_unspaced(word)]
    share = sum(bool(inputs.alphabet.spell(word)) for word in unknown) / max(len(words), 1)
    is_needed = share > _MANY_UNKNOWN_WORDS
    if inputs.rescoring_lms:
        is_needed = all(map(is_over_subwords, inputs.rescoring_lms))
    if settings.units == "words" or (settings.units == "auto" and not is_needed):
        inputs.check_word_coverage()
        return inputs.lexicon, inputs.lm
    text = number_words(inputs.lm_sentences())
    lexicon, lm, order, _ = train_subword_lm(text, inputs.alphabet, dev, settings.merges, settings.order)
    pieces = {piece.strip(WORD_EDGE) for piece in lexicon.entries if piece.count(WORD_EDGE) < 2}
    note(
        f"{share:.0%} of dev's words are in no text, so the vocabulary is open: "
        f"unknown words are built from {len(pieces):,} subwords, with a {order}-gram over those"
    )
    check_vocabulary(inputs.rescoring_lms, list(lexicon.entries), are_subwords=True)
    return lexicon, lm
