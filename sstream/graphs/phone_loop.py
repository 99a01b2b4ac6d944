"""The part of the lexicon transducer that pronounces an unknown word, by an n-gram of phones."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from sstream.hmm.phones import SILENCE_COST, Phones
from sstream.lang.ngrams.model import END_ID, SPECIAL_WORDS, NgramModel, advance

Arc = tuple[int, int, int, int, float]


def phone_loop(lm: NgramModel, phones: Phones, entry: int, exits: Sequence[int], backoff_symbol: int) -> Iterator[Arc]:
    """Yield the arcs of all words of two or more phones, from the state `entry` to each of `exits`.

    The n-gram's states are numbered on from `entry`. Phones have their positions in the word, as in other words.
    """
    automaton, first_phone = lm.automaton, len(SPECIAL_WORDS)
    variants = {number: phones.spell([name] * 3) for number, name in enumerate(lm.words) if number >= first_phone}
    for number, (begins, _, _) in variants.items():
        target, cost = advance(automaton, lm.start, number)
        yield entry, entry + 1 + target, begins, 0, cost
    for state in range(len(automaton.backoff_state)):
        source = entry + 1 + state
        if state:
            backoff = entry + 1 + int(automaton.backoff_state[state])
            yield source, backoff, backoff_symbol, 0, float(automaton.backoff_cost[state])
        for arc in range(automaton.first_arc[state], automaton.first_arc[state + 1]):
            if (number := int(automaton.word[arc])) >= first_phone:
                (_, inner, ends), target, cost = (
                    variants[number],
                    int(automaton.target[arc]),
                    float(automaton.cost[arc]),
                )
                yield source, entry + 1 + target, inner, 0, cost
                last_cost = cost + advance(automaton, target, END_ID)[1] + SILENCE_COST
                yield from ((source, after, ends, 0, last_cost) for after in exits)
