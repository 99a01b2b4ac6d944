"""Estimate pronunciation probabilities from how often the alignments chose each pronunciation."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

import numpy as np

from sstream.hmm.hmm import Hmm
from sstream.hmm.phones import NONWORD
from sstream.lang.lexicon import Lexicon


def estimate_pronunciations(lexicon: Lexicon, hmm: Hmm, aligned: Iterable[tuple[list[str], np.ndarray]]) -> Lexicon:
    """Return the lexicon with probabilities estimated from pairs of transcripts and alignments.

    Each count is smoothed by adding the pronunciation's old probability. Each word's likeliest pronunciation gets 1.
    """
    counts: Counter[tuple[str | None, tuple[str, ...]]] = Counter()
    in_word = ~hmm.phones.at(NONWORD)[hmm.transitions.phone]
    for words, labels in aligned:
        labels = labels[hmm.transitions.starts_phone[labels] & in_word[labels]]
        spoken = np.split(hmm.transitions.phone[labels], np.flatnonzero(hmm.boundaries.starts_word[labels]))[1:]
        for word, phones in zip(words, spoken, strict=True):
            counts[lexicon.spellings.find(word), tuple(hmm.phones.bases[phone] for phone in phones)] += 1
    entries = {}
    for word, variants in lexicon.entries.items():
        seen = [counts[word, variant.phones] + variant.probability for variant in variants]
        entries[word] = tuple(v._replace(probability=n / max(seen)) for v, n in zip(variants, seen, strict=True))
    return Lexicon(entries)
