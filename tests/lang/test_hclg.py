import numpy as np
import pytest

from sstream.graphs.hclg import build_hclg
from sstream.hmm.align import transcript_graph
from sstream.hmm.hmm import Hmm
from sstream.hmm.phones import SILENCE_COST
from sstream.hmm.self_loops import transition_costs
from sstream.hmm.tree import Node, Tree
from sstream.lattice.lattice import Scales
from tests.support.enumeration import ONE_STATE, best_by, graph_paths, tiny_system, with_states


def triphones(phones):
    """Every phone has three pdfs: after an A, else before a B, else elsewhere."""
    bases = len(set(phones.bases))
    nodes = [
        node
        for base, at in enumerate(range(0, 5 * bases, 5))
        for node in (
            Node(0, 0, at + 1, at + 2),
            Node.leaf(3 * base),
            Node(2, 1, at + 3, at + 4),
            Node.leaf(3 * base + 1),
            Node.leaf(3 * base + 2),
        )
    ]
    questions = np.array(phones.bases) == np.array([["A"], ["B"]])
    return Hmm.from_tree(
        phones, Tree(3, 1, 5 * phones.base_ids[:, None], np.array(nodes), questions), with_states(ONE_STATE)
    )


@pytest.mark.parametrize("with_context", [False, True])
def test_the_graph_has_the_paths_and_costs_of_its_parts(with_context):
    lexicon, lm, hmm, _ = tiny_system(np.random.default_rng(1), order=1)
    hmm = triphones(hmm.phones) if with_context else hmm
    graph, loglikes = build_hclg(lexicon, lm, hmm), np.zeros((4, hmm.pdfs))
    paths = best_by(graph_paths(graph, loglikes), lambda path: path[:2], Scales()).values()
    sentences = {path.words for path in paths}
    assert len(sentences) > 50
    for sentence in sentences:
        spoken = transcript_graph([graph.words[word] for word in sentence], lexicon, hmm)
        assert {p.labels for p in paths if p.words == sentence} == {p.labels for p in graph_paths(spoken, loglikes)}
    for path in paths:
        labels = np.array(path.labels)
        language = lm.sentence_cost(lm.ids([graph.words[word] for word in path.words]))
        expected = language + SILENCE_COST * (len(path.words) + 1) + transition_costs(hmm.transitions)[labels].sum()
        assert path.graph_cost == pytest.approx(expected, abs=0.02)
        if with_context:
            starts = labels[hmm.transitions.starts_phone[labels]]
            windows = np.lib.stride_tricks.sliding_window_view(np.pad(hmm.transitions.phone[starts], 1), 3)
            assert hmm.transitions.pdf[starts].tolist() == hmm.tree.pdfs(windows, 0).tolist()
