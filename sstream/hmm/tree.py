"""The decision tree that ties the HMM states of phones in context to pdfs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

LEAF = -1


class Node(NamedTuple):
    """A tree node, which asks whether the phone at `position` of the window is in the set `question`.

    `yes` and `no` are the child nodes. In a leaf, `position` is `LEAF` and `yes` is the pdf.
    """

    position: int
    question: int
    yes: int
    no: int

    @classmethod
    def leaf(cls, pdf: int) -> Node:
        return cls(LEAF, 0, pdf, 0)


@dataclass(frozen=True, eq=False)
class Tree:
    """A phonetic decision tree. It looks at a window of `width` phones, and models the phone at `centre`.

    `roots[phone, pdf_class]` is the node to start from, `nodes` has one `Node` a row,
    and `questions[question, phone]` tells whether a phone is in a set.
    """

    width: int
    centre: int
    roots: np.ndarray
    nodes: np.ndarray
    questions: np.ndarray

    @classmethod
    def monophone(cls, base_ids: np.ndarray, classes: int) -> Tree:
        """Return a tree with one pdf for each state of each base phone, whatever the context."""
        roots = base_ids[:, None] * classes + np.arange(classes)
        nodes = np.array([Node.leaf(pdf) for pdf in range(roots.max() + 1)])
        return cls(1, 0, roots, nodes, np.zeros((1, len(base_ids)), bool))

    def pdfs(self, windows: np.ndarray, pdf_class: int | np.ndarray) -> np.ndarray:
        """Return the pdf of `pdf_class` for each row of `windows`."""
        at = self.roots[windows[:, self.centre], pdf_class]
        while len(asking := np.flatnonzero(self.nodes[at, 0] != LEAF)):
            position, question, yes, no = self.nodes[at[asking]].T
            at[asking] = np.where(self.questions[question, windows[asking, position]], yes, no)
        return self.nodes[at, 2]

    def possible_pdfs(self, phone: int, pdf_class: int) -> list[int]:
        """Return all the pdfs that a phone's pdf class can get in any context."""
        found, pending = set(), [self.roots[phone, pdf_class]]
        while pending:
            node = Node(*self.nodes[pending.pop()].tolist())
            if node.position == LEAF:
                found.add(node.yes)
            elif node.position == self.centre:
                pending.append(node.yes if self.questions[node.question, phone] else node.no)
            else:
                pending += [node.yes, node.no]
        return sorted(found)
