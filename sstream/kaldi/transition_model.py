"""The transition model with which every Kaldi `.mdl` file starts."""

from __future__ import annotations

import os
from collections import Counter

import numpy as np

from sstream.hmm.transitions import HmmState, PhoneHmm, Transitions
from sstream.kaldi.binary import Reader, open_reader


def read_transitions(path: str | os.PathLike[str]) -> Transitions:
    with open_reader(path) as reader:
        reader.begin_object()
        reader.expect("<TransitionModel>")
        reader.expect("<Topology>")
        topologies = _binary_topologies(reader) if reader.binary else _text_topologies(reader)
        columns = [0, 1, 2, 2] if reader.expect("<Triples>", "<Tuples>") == "<Triples>" else [0, 1, 2, 3]
        rows = [[reader.integer() for _ in set(columns)] for _ in range(reader.integer())]
        reader.expect("</Triples>", "</Tuples>")
        reader.expect("<LogProbs>")
        transitions = Transitions(topologies, np.array(rows, np.int32)[:, columns], reader.reals().astype(np.float32))
        if transitions.first_label[-1] != transitions.labels or transitions.states.min() < 0:
            raise reader.error("the transition model's states and probabilities do not agree")
        return transitions


def format_transitions(transitions: Transitions) -> str:
    """Return the transition model in Kaldi's text form.

    Kaldi's lattice and alignment tools accept this text in place of a whole model.
    """
    lines = ["<TransitionModel>", "<Topology>"]
    for topology, _ in Counter(filter(None, transitions.topologies)).most_common():
        phones = [str(phone) for phone, other in enumerate(transitions.topologies) if other == topology]
        lines += ["<TopologyEntry>", "<ForPhones>", " ".join(phones), "</ForPhones>"]
        lines += [_format_state(number, state) for number, state in enumerate(topology)]
        lines += [f"<State> {len(topology)} </State>", "</TopologyEntry>"]
    plain = all(state.forward_class == state.loop_class for topology in transitions.topologies for state in topology)
    tag, columns = ("Triples", 3) if plain else ("Tuples", 4)
    lines += ["</Topology>", f"<{tag}> {len(transitions.states)}"]
    lines += [" ".join(map(str, row[:columns])) for row in transitions.states.tolist()]
    logprobs = " ".join(f"{logprob:.7g}" for logprob in transitions.logprobs)
    lines += [f"</{tag}>", "<LogProbs>", f" [ {logprobs} ]", "</LogProbs>", "</TransitionModel>"]
    return "".join(f"{line} \n" for line in lines)


def _format_state(number: int, state: HmmState) -> str:
    classes = f"<PdfClass> {state.forward_class}"
    if state.loop_class != state.forward_class:
        classes = f"<ForwardPdfClass> {state.forward_class} <SelfLoopPdfClass> {state.loop_class}"
    arcs = " ".join(f"<Transition> {target} {probability:g}" for target, probability in state.arcs)
    return f"<State> {number} {classes} {arcs} </State>"


def _binary_topologies(reader: Reader) -> tuple[PhoneHmm, ...]:
    reader.integers()  # the phones, which the next list implies
    entry_of_phone = reader.integers()
    count = reader.integer()
    two_classes = count == -1
    entries = []
    for _ in range(reader.integer() if two_classes else count):
        states = []
        for _ in range(reader.integer()):
            forward = reader.integer()
            loop = reader.integer() if two_classes else forward
            arcs = tuple((reader.integer(), reader.real()) for _ in range(reader.integer()))
            states.append(HmmState(forward, loop, arcs))
        entries.append(tuple(states[:-1]))  # the last state only marks the exit
    reader.expect("</Topology>")
    return tuple(entries[entry] if entry >= 0 else () for entry in entry_of_phone)


def _text_topologies(reader: Reader) -> tuple[PhoneHmm, ...]:
    by_phone: dict[int, PhoneHmm] = {}
    while reader.expect("<TopologyEntry>", "</Topology>") == "<TopologyEntry>":
        reader.expect("<ForPhones>")
        phones = [int(token) for token in iter(reader.token, "</ForPhones>")]
        states = []
        while reader.expect("<State>", "</TopologyEntry>") == "<State>":
            reader.integer()
            classes, arcs = [], []
            tags = "<PdfClass>", "<ForwardPdfClass>", "<SelfLoopPdfClass>", "<Transition>", "</State>"
            while (tag := reader.expect(*tags)) != "</State>":
                if tag == "<Transition>":
                    arcs.append((reader.integer(), reader.real()))
                else:
                    classes.append(reader.integer())
            if classes:
                states.append(HmmState(classes[0], classes[-1], tuple(arcs)))
        by_phone |= dict.fromkeys(phones, tuple(states))
    return tuple(by_phone.get(phone, ()) for phone in range(max(by_phone) + 1))
