"""Small random graphs and lattices, and their paths listed one by one."""

from typing import NamedTuple

import numpy as np

from sstream.graphs.hclg import build_hclg
from sstream.hmm.hmm import Hmm
from sstream.hmm.phones import Phones
from sstream.hmm.topologies.three_state import ThreeState
from sstream.hmm.transitions import HmmState
from sstream.hmm.tree import Tree
from sstream.lang.lexicon import Lexicon, Pronunciation
from sstream.lang.ngrams.model import SPECIAL_WORDS, Ngrams, build_model
from sstream.lattice.lattice import Lattice, assemble
from sstream.ragged import offsets
from sstream.search.graph import RELAYS

ONE_STATE = (HmmState(0, 0, ((0, 0.5), (1, 0.5))),)


class Path(NamedTuple):
    words: tuple
    labels: tuple
    graph_cost: float
    acoustic_cost: float
    arcs: tuple = ()

    def cost(self, scales):
        graph_cost = self.graph_cost + scales.word_penalty * len(self.words)
        return scales.graph * graph_cost + scales.acoustic * self.acoustic_cost


def lattice_paths(lattice):
    first = lattice.first_arc()

    def walk(state, arcs):
        if state == lattice.states - 1:
            labels = [x for a in arcs for x in lattice.labels[lattice.first_label[a] : lattice.first_label[a + 1]]]
            costs = (float(column[arcs].sum(dtype=float)) for column in (lattice.graph_cost, lattice.acoustic_cost))
            yield Path(tuple(int(w) for w in lattice.word[arcs] if w), tuple(map(int, labels)), *costs, tuple(arcs))
        for arc in range(first[state], first[state + 1]):
            yield from walk(lattice.target[arc], [*arcs, arc])

    return list(walk(0, []))


def graph_paths(graph, loglikes):
    """Every path through the graph that uses all the frames."""

    def walk(state, words, labels, graph_cost, acoustic_cost):
        frame = len(labels)
        if frame == len(loglikes) and np.isfinite(graph.final[state]):
            yield Path(words, labels, graph_cost + float(graph.final[state]), acoustic_cost)
        for arc in range(graph.first[2 * state], graph.first[2 * state + 2]):
            label, word, entry = int(graph.label[arc]), int(graph.word[arc]), graph.arcs[arc]
            if not label or frame < len(loglikes):
                yield from walk(
                    int(entry["target"]) % RELAYS,
                    words + (word,) * bool(word),
                    labels + (label,) * bool(label),
                    graph_cost + float(entry["cost"]),
                    acoustic_cost - (float(loglikes[frame, entry["pdf"]]) if label else 0),
                )

    return list(walk(0, (), (), 0.0, 0.0))


def best_by(paths, key, scales):
    best = {}
    for path in sorted(paths, key=lambda path: path.cost(scales)):
        best.setdefault(key(path), path)
    return best


def random_lattice(rng, states=7, words=3, labels=5):
    """States at random frames, joined by a chain and by random further arcs, some without a word or frames."""
    frames = np.cumsum(np.append(0, rng.integers(0, 3, states - 1) + (np.arange(states - 1) == 0)))
    pairs = [(n, n + 1) for n in range(states - 1)]
    pairs += [tuple(sorted(rng.choice(states, 2, replace=False))) for _ in range(states + 2)]
    source, target = np.array(pairs).T
    lengths, count = frames[target] - frames[source], len(pairs)
    loose = Lattice(
        source,
        target,
        rng.integers(0, words + 1, count),
        rng.uniform(0, 2, count),
        rng.normal(0, 10, count),
        offsets(lengths),
        rng.integers(1, labels + 1, lengths.sum()),
    )
    return assemble(loose, states - 1)


def random_ngrams(rng, words, order):
    """Tables for `build_model` with arbitrary scores, in which each n-gram's history is present."""
    vocabulary = [*SPECIAL_WORDS, *words]
    grams = [[(n,) for n in range(len(vocabulary))]]
    for _ in range(order - 1):
        longer = [(*gram, n) for gram in grams[-1] if gram[-1] != 1 for n in range(1, len(vocabulary))]
        grams.append([gram for gram in longer if rng.random() < 0.5] or longer[:1])
    tables = [Ngrams(np.array(g), -rng.uniform(0.2, 3, len(g)), -rng.uniform(0, 1.5, len(g))) for g in grams]
    return vocabulary, tables


def with_states(phone_hmm):
    topology = ThreeState()
    topology.phone_hmm = phone_hmm
    return topology


def tiny_system(rng, order=2, topology=ONE_STATE):
    """A graph with a homophone, a one-phone word and a word with two pronunciations."""
    spelled = {"a": ["A"], "ab": ["A B"], "abb": ["A B"], "ba": ["B A", "B"]}
    lexicon = Lexicon({word: tuple(Pronunciation(tuple(p.split())) for p in ps) for word, ps in spelled.items()})
    phones = Phones.from_bases(lexicon.phones)
    hmm = Hmm.from_tree(phones, Tree.monophone(phones.base_ids, topology[-1].loop_class + 1), with_states(topology))
    lm = build_model(*random_ngrams(rng, list(spelled), order))
    return lexicon, lm, hmm, build_hclg(lexicon, lm, hmm)
