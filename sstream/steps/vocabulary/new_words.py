"""Give an acoustic model other words, without training it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import islice

from shard_tools.errors import InputError
from sstream.lang.alphabet import Alphabet, letters_of
from sstream.lang.letter_to_sound import LetterToSound
from sstream.lang.lexicon import Lexicon, Pronunciation, letter_case_of
from sstream.lang.ngrams.favoured_phrases import favour_phrases
from sstream.lang.ngrams.model import NgramModel
from sstream.lang.subwords import whole_word
from sstream.lang.word_list import Term
from sstream.models.model import Model
from sstream.progress import note, some
from sstream.recognisers import recogniser_for
from sstream.recognisers.recogniser import Speller

TERM_PROBABILITY = 2e-4
_MAX_TOTAL_PROBABILITY = 0.1  # of all terms together, before their boosts
_MAX_PROBABILITY = 0.5
_SAMPLED_ENTRIES, _ENTRIES_TO_LEARN_FROM = 200, 1000


def with_pronunciations(lexicon: Lexicon, words: Iterable[str], model: Model | None = None) -> Lexicon:
    """Add the `words` that the lexicon lacks, and report those that cannot be pronounced."""
    missing = [word for word in dict.fromkeys(words) if lexicon.spellings.find(word) is None and letters_of(word)]
    if not missing:
        return lexicon
    pronounce = _pronouncer(lexicon, model)
    found = {word: pronounce(word) for word in missing}
    if left_out := [word for word, variants in found.items() if not variants]:
        note(f"{len(left_out):,} words have letters or digits that the model cannot pronounce: {some(left_out)}")
    entries = lexicon.entries | {word: variants for word, variants in found.items() if variants}
    return Lexicon(dict(sorted(entries.items())))


def _pronouncer(lexicon: Lexicon, model: Model | None) -> Callable[[str], tuple[Pronunciation, ...]]:
    """Spell new words as the lexicon's own are spelled, or else learn a letter-to-sound model from the lexicon."""
    spell = recogniser_for(model).speller(lexicon) if model else Alphabet(frozenset(lexicon.phones)).spell
    if not _is_spelled_by(lexicon, spell):
        note(f"New words are pronounced by a letter-to-sound model of the lexicon's {len(lexicon.entries):,} words")
        return LetterToSound.train(lexicon).pronounce
    return lambda word: (Pronunciation(phones),) if (phones := spell(word)) else ()


def can_pronounce_new_words(lexicon: Lexicon) -> bool:
    """Tell whether a lexicon spells words by their letters, or is large enough to train a letter-to-sound model."""
    return len(lexicon.entries) >= _ENTRIES_TO_LEARN_FROM or _is_spelled_by(
        lexicon, Alphabet(frozenset(lexicon.phones)).spell
    )


def _is_spelled_by(lexicon: Lexicon, spell: Speller) -> bool:
    sample = list(islice(lexicon.entries.items(), 0, None, len(lexicon.entries) // _SAMPLED_ENTRIES + 1))
    return sum(spell(word) == variants[0].phones for word, variants in sample) >= 0.9 * len(sample)


def add_terms(
    terms: Sequence[Term], lexicon: Lexicon, lms: Sequence[NgramModel], model: Model
) -> tuple[Lexicon, list[NgramModel]]:
    """Return the lexicon with the terms' words, and language models in which each term is likely."""
    spoken = _spoken_words(terms, lexicon, model)
    if lexicon.subwords:
        if given := [term for term in terms if term.phones]:
            raise given[0].line.error("a model with subwords says each word as it is spelled, so give no phones")
        lexicon = lexicon.with_pieces(whole_word(word) for words in spoken for word in words)
        spoken = [lexicon.pieces(words) for words in spoken]
    else:
        entries = dict(lexicon.entries)
        for term, words in zip(terms, spoken, strict=True):
            if term.phones:
                others = (each for each in entries.get(words[0], ()) if each.phones != term.phones)
                entries[words[0]] = tuple(sorted([*others, Pronunciation(term.phones)]))
        known = with_pronunciations(lexicon, (word for words in spoken for word in words if word not in entries), model)
        lexicon = Lexicon(dict(sorted((known.entries | entries).items())))
    usual, probabilities = min(TERM_PROBABILITY, _MAX_TOTAL_PROBABILITY / len(terms)), {}
    for term, words in zip(terms, spoken, strict=True):
        if words and all(word in lexicon.entries for word in words):
            probabilities[tuple(words)] = min(usual * term.boost, _MAX_PROBABILITY)
        else:
            note(f"{term.line.place}: {' '.join(term.written)!r} cannot be pronounced, so it is left out")
    if not probabilities:
        raise InputError("no term of the list can be pronounced with the model's letters: give the terms' phones")
    note(f"{len(probabilities):,} terms are added")
    return lexicon, [favour_phrases(lm, probabilities) for lm in lms]


def _spoken_words(terms: Sequence[Term], lexicon: Lexicon, model: Model) -> list[list[str]]:
    """Normalise each term, in the lexicon's letter case. A term with phones becomes one word, joined by underscores."""
    normalize, spoken = model.text_settings.normalizer(lexicon.entries, keep_case=True), []
    in_case, spellings = letter_case_of(lexicon.entries), dict[str, str]()
    for term in terms:
        words = ["_".join(term.written)] if term.phones else normalize(term.written)
        words = list(map(in_case, words))
        spoken.append([lexicon.spellings.find(word) or spellings.setdefault(word.casefold(), word) for word in words])
    return spoken
