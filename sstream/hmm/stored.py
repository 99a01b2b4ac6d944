"""How an HMM is stored, in a model and in the layers of its labels."""

from sstream.hmm.hmm import Hmm
from sstream.hmm.phones import Phones
from sstream.hmm.topologies import TOPOLOGIES
from sstream.hmm.transitions import HmmState, Transitions
from sstream.hmm.tree import Tree
from sstream.tensors import Tensors


def store_hmm(hmm: Hmm) -> Tensors:
    tree, transitions = hmm.tree, hmm.transitions
    arrays = {"roots": tree.roots, "nodes": tree.nodes, "questions": tree.questions}
    arrays |= {"states": transitions.states, "logprobs": transitions.logprobs}
    info: dict[str, object] = {
        "phones": hmm.phones.names,
        "positions": hmm.phones.positions,
        "topologies": transitions.topologies,
    }
    info |= {"width": tree.width, "centre": tree.centre, "step": hmm.frame_subsampling, "topology": hmm.topology.name}
    return Tensors(arrays, info)


def load_hmm(part: Tensors) -> Hmm:
    arrays, info = part
    topologies = tuple(
        tuple(HmmState(forward, loop, tuple(map(tuple, arcs))) for forward, loop, arcs in topology)
        for topology in info["topologies"]
    )
    return Hmm(
        Phones(tuple(info["phones"]), tuple(info["positions"])),
        Tree(info["width"], info["centre"], arrays["roots"], arrays["nodes"], arrays["questions"]),
        Transitions(topologies, arrays["states"], arrays["logprobs"]),
        # The first release stored no topology, and subsampled frames only in LF-MMI models.
        TOPOLOGIES[info.get("topology", "three_state" if info["step"] == 1 else "chain")],
        info["step"],
    )
