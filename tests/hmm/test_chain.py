"""The tree of LF-MMI, with and without phones of their own at the starts of words."""

import numpy as np
import pytest

from sstream.hmm.chain import chain_hmm
from sstream.hmm.hmm import Hmm
from sstream.hmm.phone_lm import PhoneLm, phone_sequence
from sstream.hmm.phones import Phones
from sstream.hmm.topologies.chain import Chain
from sstream.hmm.tree import Tree

PHONES = Phones.from_bases("ABC")
WORDS = "AB", "BA", "A", "BBC"  # No word starts with C.


def alignments():
    """Random sentences under a monophone HMM, in which every phone lasts six frames."""
    hmm, rng = Hmm.from_tree(PHONES, Tree.monophone(PHONES.base_ids, 2), Chain()), np.random.default_rng(0)
    table = hmm.transitions
    first, rest = (
        dict(zip(table.phone[kind], np.flatnonzero(kind), strict=True)) for kind in (table.starts_phone, table.is_loop)
    )
    sentences = [[PHONES.silence, *(p for word in rng.choice(WORDS, 8) for p in PHONES.spell(word))] for _ in range(30)]
    labels = [np.array([label for p in phones for label in [first[p], *[rest[p]] * 5]]) for phones in sentences]
    return hmm, [(rng.normal(size=(len(each), 4)), each) for each in labels]


def roots(hmm, *names):
    return {hmm.root_phones[PHONES.names.index(name)] for name in names}


def test_without_word_starts_the_roots_are_the_base_phones_over_which_stored_denominators_are():
    old, aligned = alignments()
    assert chain_hmm(aligned, old, 30, word_starts=False).root_phones.tolist() == PHONES.base_ids.tolist()


def test_only_phones_that_are_common_in_both_places_get_a_root_for_word_starts():
    old, aligned = alignments()
    hmm = chain_hmm(aligned, old, 30, word_starts=True)
    assert len(roots(hmm, "A_B", "A_S")) == len(roots(hmm, "A_I", "A_E")) == 1
    assert len(roots(hmm, "A_B", "A_E", "B_B", "B_E")) == 4
    assert len(roots(hmm, "C_B", "C_E")) == len(roots(hmm, "SIL", "SIL_B", "SIL_E")) == 1


@pytest.mark.parametrize("word_starts", [False, True])
def test_the_denominator_gives_each_phone_the_pdf_that_the_tree_does(word_starts):
    old, aligned = alignments()
    hmm = chain_hmm(aligned, old, 30, word_starts)
    sequences = [phone_sequence(labels, old) for _, labels in aligned]
    lm = PhoneLm.estimate(sequences, hmm, 3)
    for phones in sequences:
        state, windows = 0, np.column_stack([np.append(0, phones[:-1]), phones])
        for root, pdf in zip(hmm.root_phones[phones], hmm.tree.pdfs(windows, 0), strict=True):
            assert lm.first_pdf[state, root] == pdf
            state = lm.target[state, root]
