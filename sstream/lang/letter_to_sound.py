"""Pronunciations for new words, from a joint n-gram of letters and phones (Bisani and Ney, 2008).

A graphone is a letter with the zero, one or two phones that it stands for. Expectation maximisation splits each entry
of a lexicon into graphones, as `x:K+S` and `e:` in "axe". An n-gram over graphones then scores the ways to say a word.
"""

from __future__ import annotations

import math
import unicodedata
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from shard_tools.errors import InputError
from sstream.kernel import int64, kernel
from sstream.lang.lexicon import Lexicon, Pronunciation
from sstream.lang.ngrams import kneser_ney
from sstream.lang.ngrams.model import END_ID, SPECIAL_WORDS, START_ID, Automaton, NgramModel, advance, build_model
from sstream.ragged import group_offsets, offsets

_ORDER, _ITERATIONS = 6, 6
_MAX_ENTRIES, _MAX_LETTERS = 200_000, 100
_BEAM_SIZE = 24
_MAX_VARIANTS, _VARIANT_BEAM = 3, 2.5


class _Entries(NamedTuple):
    """A lexicon as flat arrays with offsets. `sounds[j, n]` numbers the `n` phones that start at phone `j`."""

    first_letter: np.ndarray
    letters: np.ndarray
    first_phone: np.ndarray
    sounds: np.ndarray


@dataclass(frozen=True)
class LetterToSound:
    """The graphones of letter `n` are the words of `lm` from `first_graphone[n]` on, and `phones` has their phones."""

    letters: dict[str, int]
    first_graphone: np.ndarray
    phones: list[tuple[str, ...]]
    lm: NgramModel

    @classmethod
    def train(cls, lexicon: Lexicon) -> LetterToSound:
        pairs = [(_letters(word), each.phones) for word, variants in lexicon.entries.items() for each in variants]
        pairs = [(word, phones) for word, phones in pairs if len(phones) <= 2 * len(word) <= 2 * _MAX_LETTERS]
        if not (pairs := pairs[:: len(pairs) // _MAX_ENTRIES + 1]):
            raise InputError("no entry of the lexicon matches its spelling, so give each new word its phones")
        letters, sounds = dict[str, int](), dict[tuple[str, ...], int]()
        entries = _Entries(
            offsets(np.array([len(word) for word, _ in pairs])),
            np.array([letters.setdefault(letter, len(letters)) for word, _ in pairs for letter in word]),
            offsets(np.array([len(phones) + 1 for _, phones in pairs])),
            np.array(
                [
                    [sounds.setdefault(phones[at : at + count], len(sounds)) for count in range(3)]
                    for _, phones in pairs
                    for at in range(len(phones) + 1)
                ]
            ),
        )
        # At first, one phone for one letter is the likeliest.
        probability = np.tile([1.0 if len(sound) == 1 else 0.1 for sound in sounds], (len(letters), 1))
        for _ in range(_ITERATIONS):
            counts = _expected_counts(entries, probability) + 1e-6
            probability = counts / counts.sum(axis=1, keepdims=True)
        graphones, ids = np.unique(
            entries.letters * len(sounds) + _best_sounds(entries, probability), return_inverse=True
        )
        edges = np.column_stack([entries.first_letter[:-1], entries.first_letter[1:]]).ravel()
        text = np.insert(ids + len(SPECIAL_WORDS), edges, np.tile([START_ID, END_ID], len(pairs)))
        names = [*SPECIAL_WORDS, *map(str, graphones)]
        lm = build_model(names, kneser_ney.estimate(text, len(names), _ORDER))
        first = group_offsets(graphones // len(sounds), len(letters)) + len(SPECIAL_WORDS)
        sound_list = list(sounds)
        return cls(letters, first, [()] * len(SPECIAL_WORDS) + [sound_list[n] for n in graphones % len(sounds)], lm)

    def pronounce(self, word: str) -> tuple[Pronunciation, ...]:
        """Return the likeliest pronunciations, or none if the word has a letter or digit that the lexicon lacks."""
        written = _letters(word)
        if len(written) > _MAX_LETTERS or any(each.isalnum() and each not in self.letters for each in written):
            return ()
        letters = np.array([self.letters[each] for each in written if each in self.letters], np.int64)
        paths, costs = _search(self.lm.automaton, self.lm.start, self.first_graphone, letters)
        found: dict[tuple[str, ...], float] = {}
        for number in np.argsort(costs, kind="stable"):
            if phones := tuple(phone for graphone in paths[number] for phone in self.phones[graphone]):
                found.setdefault(phones, costs[number])
        lowest = min(found.values(), default=0)
        close = [
            Pronunciation(phones, math.exp(lowest - cost))
            for phones, cost in found.items()
            if cost - lowest < _VARIANT_BEAM
        ]
        return tuple(sorted(close[:_MAX_VARIANTS]))


def _letters(word: str) -> str:
    """Accents become letters of their own, so that one which the lexicon never has can be skipped."""
    return unicodedata.normalize("NFD", word.casefold())


@kernel
def _forward(letters: np.ndarray, sounds: np.ndarray, probability: np.ndarray, best_only: bool) -> np.ndarray:
    """Return the probability that the first `i` letters give the first `j` phones, by all paths or by the best."""
    forward = np.zeros((len(letters) + 1, len(sounds)))
    forward[0, 0] = 1
    for i in range(len(letters)):
        for j in range(len(sounds)):
            for count in range(min(3, len(sounds) - j)):
                more, before = forward[i, j] * probability[letters[i], sounds[j, count]], forward[i + 1, j + count]
                forward[i + 1, j + count] = max(before, more) if best_only else before + more
    return forward


@kernel
def _expected_counts(entries: _Entries, probability: np.ndarray) -> np.ndarray:
    counts = np.zeros_like(probability)
    for n in range(len(entries.first_letter) - 1):
        letters = entries.letters[entries.first_letter[n] : entries.first_letter[n + 1]]
        sounds = entries.sounds[entries.first_phone[n] : entries.first_phone[n + 1]]
        forward = _forward(letters, sounds, probability, False)
        backward = np.zeros_like(forward)
        backward[-1, -1] = 1 / max(forward[-1, -1], 1e-300)
        for i in range(len(letters) - 1, -1, -1):
            for j in range(len(sounds)):
                for count in range(min(3, len(sounds) - j)):
                    rest = probability[letters[i], sounds[j, count]] * backward[i + 1, j + count]
                    backward[i, j] += rest
                    counts[letters[i], sounds[j, count]] += forward[i, j] * rest
    return counts


@kernel
def _best_sounds(entries: _Entries, probability: np.ndarray) -> np.ndarray:
    """Return the sound of each letter in the best alignment of its entry."""
    chosen = np.zeros(len(entries.letters), np.int64)
    for n in range(len(entries.first_letter) - 1):
        letters = entries.letters[entries.first_letter[n] : entries.first_letter[n + 1]]
        sounds = entries.sounds[entries.first_phone[n] : entries.first_phone[n + 1]]
        forward, j = _forward(letters, sounds, probability, True), len(sounds) - 1
        for i in range(len(letters) - 1, -1, -1):
            best, best_count = -1.0, 0
            for count in range(min(2, j) + 1):
                score = forward[i, j - count] * probability[letters[i], sounds[j - count, count]]
                if score > best:
                    best, best_count = score, count
            j -= best_count
            chosen[entries.first_letter[n] + i] = sounds[j, best_count]
    return chosen


@kernel
def _search(
    lm: Automaton, start: int, first_graphone: np.ndarray, letters: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Run a beam search over the graphones of each letter in turn. Returns the surviving paths and their costs."""
    paths, states, costs = np.zeros((1, len(letters)), np.int64), np.full(1, start), np.zeros(1)
    for at, letter in enumerate(letters):
        first, choices = first_graphone[letter], first_graphone[letter + 1] - first_graphone[letter]
        new_states, new_costs = np.empty(len(states) * choices, np.int64), np.empty(len(states) * choices)
        for n in range(len(new_states)):
            new_states[n], cost = advance(lm, states[n // choices], int64(first + n % choices))
            new_costs[n] = costs[n // choices] + cost
        kept = np.argsort(new_costs)[:_BEAM_SIZE]
        paths, states, costs = paths[kept // choices], new_states[kept], new_costs[kept]
        for n in range(len(kept)):
            paths[n, at] = first + kept[n] % choices
    for n in range(len(states)):
        costs[n] += advance(lm, states[n], END_ID)[1]
    return paths, costs
