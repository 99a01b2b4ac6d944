"""Each part of a model as one safetensors file: named arrays, and one JSON value for the rest."""

from __future__ import annotations

import json
import mmap
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import safetensors.numpy

from shard_tools.errors import InputError
from sstream.hmm.adaptation import Adaptation
from sstream.hmm.gmm import Gmm, Mixture
from sstream.hmm.hmm import Hmm
from sstream.hmm.phones import Phones
from sstream.hmm.topologies import TOPOLOGIES
from sstream.hmm.transitions import HmmState, Transitions
from sstream.hmm.tree import Tree
from sstream.lang.lexicon import Lexicon, Pronunciation
from sstream.lang.ngram import Automaton, NgramModel
from sstream.search.graph import ARC, Graph

if TYPE_CHECKING:
    from sstream.models.network import Network
    from sstream.models.neural_lm import NeuralLm

NEURAL_LM_VERSION = 1

_DTYPES = {"F64": "<f8", "F32": "<f4", "F16": "<f2", "I64": "<i8", "I32": "<i4", "U32": "<u4", "U8": "u1", "BOOL": "?"}


class Part(NamedTuple):
    arrays: Mapping[str, np.ndarray]
    info: dict[str, Any]

    def encode(self) -> bytes:
        arrays = {name: np.ascontiguousarray(array) for name, array in self.arrays.items()}
        return safetensors.numpy.save(arrays, {"sstream": json.dumps(self.info)})

    @classmethod
    def map(cls, path: Path) -> Part:
        """The arrays are read-only views of the file, so all processes of a machine share one copy."""
        with path.open("rb") as file:
            data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        body = 8 + int.from_bytes(data[:8], "little")
        header = json.loads(data[8:body])
        info = json.loads(header.pop("__metadata__")["sstream"])
        arrays = {}
        for name, entry in header.items():
            start, end = entry["data_offsets"]
            raw = np.frombuffer(data, np.uint8, end - start, body + start)
            arrays[name] = raw.view(_DTYPES[entry["dtype"]]).reshape(entry["shape"])
        return cls(arrays, info)


def store_lexicon(lexicon: Lexicon) -> Part:
    return Part({}, lexicon.entries)


def load_lexicon(part: Part) -> Lexicon:
    return Lexicon(
        {word: tuple(Pronunciation(tuple(phones), p) for phones, p in variants) for word, variants in part.info.items()}
    )


def store_hmm(hmm: Hmm) -> Part:
    tree, transitions = hmm.tree, hmm.transitions
    arrays = {"roots": tree.roots, "nodes": tree.nodes, "questions": tree.questions}
    arrays |= {"states": transitions.states, "logprobs": transitions.logprobs}
    info = {"phones": hmm.phones.names, "positions": hmm.phones.positions, "topologies": transitions.topologies}
    return Part(
        arrays,
        info
        | {"width": tree.width, "centre": tree.centre, "step": hmm.frame_subsampling, "topology": hmm.topology.name},
    )


def load_hmm(part: Part) -> Hmm:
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


def store_graph(graph: Graph) -> Part:
    arrays = {"first": graph.first, "arcs": graph.arcs.view("u4"), "label": graph.label, "word": graph.word}
    return Part(arrays | {"final": graph.final}, {"pdfs": graph.pdfs, "words": graph.words})


def load_graph(part: Part) -> Graph:
    arrays, info = {**part.arrays, "arcs": part.arrays["arcs"].view(ARC)}, part.info
    return Graph(pdfs=info["pdfs"], words=tuple(info["words"]), **arrays)


def store_ngram(lm: NgramModel) -> Part:
    return Part(lm.automaton._asdict(), {"words": lm.words})


def load_ngram(part: Part) -> NgramModel:
    return NgramModel(tuple(part.info["words"]), Automaton(**part.arrays))


def store_gmm(gmm: Gmm) -> Part:
    return Part({"first": gmm.first, **gmm.gaussians._asdict()}, {})


def load_gmm(part: Part) -> Gmm:
    return Gmm(part.arrays["first"].copy(), Mixture(*(part.arrays[name] for name in Mixture._fields)))


def store_adaptation(adaptation: Adaptation) -> Part:
    gmms = {"adapted": adaptation.adapted, "unadapted": adaptation.unadapted}
    arrays = {f"{which}/{name}": array for which, gmm in gmms.items() for name, array in store_gmm(gmm).arrays.items()}
    return Part(arrays | {"projection": adaptation.projection}, {})


def load_adaptation(part: Part) -> Adaptation:
    def gmm(which: str) -> Gmm:
        return load_gmm(Part({name.removeprefix(f"{which}/"): array for name, array in part.arrays.items()}, {}))

    return Adaptation(part.arrays["projection"], gmm("adapted"), gmm("unadapted"))


def store_network(network: Network) -> Part:
    return Part({name: tensor.numpy() for name, tensor in network.state_dict().items()}, network.settings.model_dump())


def load_network(part: Part, inputs: int, subsample: int) -> Network:
    import torch

    from sstream.models.network import NetworkSettings, make_network

    network = make_network(NetworkSettings(**part.info), inputs, len(part.arrays["log_priors"]), subsample)
    network.load_state_dict({name: torch.tensor(array) for name, array in part.arrays.items()})
    return network.eval()


def store_neural_lm(lm: NeuralLm) -> Part:
    """Also a file of its own, so it carries a version."""
    info = {"format": "sstream-neural-lm", "version": NEURAL_LM_VERSION, "width": lm.width, "words": lm.words}
    return Part({name: tensor.numpy() for name, tensor in lm.state_dict().items()}, info)


def load_neural_lm(part: Part) -> NeuralLm:
    import torch

    from sstream.models.neural_lm import NeuralLm

    lm = NeuralLm(part.info["words"], part.info["width"])
    lm.load_state_dict({name: torch.tensor(array) for name, array in part.arrays.items()})
    return lm.eval()


def is_part_file(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(10)[7:] == b'\0{"'


def read_neural_lm_file(path: Path) -> Part:
    try:
        part = Part.map(path)
        version = part.info["version"] if part.info["format"] == "sstream-neural-lm" else None
    except (KeyError, TypeError, ValueError):
        version = None
    if version is None:
        raise InputError(f"{path} is damaged, or was not written by `sstream lm --neural`")
    if version > NEURAL_LM_VERSION:
        raise InputError(f"{path} has format version {version}: upgrade sstream")
    return Part(dict(sorted(part.arrays.items())), part.info)
