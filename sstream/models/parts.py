"""How each part of a model is stored as one safetensors file.

Loaded arrays are read-only views of the file, so those that a kernel needs to be writable are copied. An array named
`first` holds offsets into a flat array, such as the index of each state's first arc.
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from shard_tools.errors import InputError
from shard_tools.manifest import check_version
from sstream.hmm.gmm import Gmm, Mixture
from sstream.hmm.phone_lm import PhoneLm
from sstream.hmm.speakers.adaptation import Adaptation
from sstream.lang.alphabet import Alphabet
from sstream.lang.lexicon import Lexicon, Pronunciation
from sstream.lang.ngrams.model import Automaton, NgramModel
from sstream.lang.subwords import Subwords
from sstream.search.graph import ARC, Graph
from sstream.tensors import Tensors

if TYPE_CHECKING:
    from sstream.models.network import Network
    from sstream.models.neural_lm import NeuralLm

NEURAL_LM_VERSION = 1


def store_lexicon(lexicon: Lexicon) -> Tensors:
    if (subwords := lexicon.subwords) is None:
        return Tensors({}, lexicon.entries)
    texts = {
        "sentencepiece": subwords.sentencepiece_model,
        "letters": " ".join(sorted(subwords.alphabet.letters)).encode(),
    }
    return Tensors({name: np.frombuffer(data, np.uint8) for name, data in texts.items()}, lexicon.entries)


def load_lexicon(part: Tensors) -> Lexicon:
    entries = {
        word: tuple(Pronunciation(tuple(phones), probability) for phones, probability in variants)
        for word, variants in part.info.items()
    }
    if not part.arrays:
        return Lexicon(entries)
    alphabet = Alphabet(frozenset(part.arrays["letters"].tobytes().decode().split()))
    return Lexicon(entries, Subwords(part.arrays["sentencepiece"].tobytes(), alphabet))


def store_graph(graph: Graph) -> Tensors:
    arrays = {"first": graph.first, "arcs": graph.arcs.view("u4"), "label": graph.label, "word": graph.word}
    return Tensors(arrays | {"final": graph.final}, {"pdfs": graph.pdfs, "words": graph.words})


def load_graph(part: Tensors) -> Graph:
    arrays, info = {**part.arrays, "arcs": part.arrays["arcs"].view(ARC)}, part.info
    return Graph(pdfs=info["pdfs"], words=tuple(info["words"]), **arrays)


def store_ngram(lm: NgramModel) -> Tensors:
    return Tensors(lm.automaton._asdict(), {"words": lm.words})


def load_ngram(part: Tensors) -> NgramModel:
    return NgramModel(tuple(part.info["words"]), Automaton(**part.arrays))


def store_gmm(gmm: Gmm) -> Tensors:
    return Tensors({"first": gmm.first, **gmm.gaussians._asdict()}, {})


def load_gmm(part: Tensors) -> Gmm:
    return Gmm(part.arrays["first"].copy(), Mixture(*(part.arrays[name] for name in Mixture._fields)))


def store_adaptation(adaptation: Adaptation) -> Tensors:
    gmms = {"adapted": adaptation.adapted, "unadapted": adaptation.unadapted}
    arrays = {f"{which}/{name}": array for which, gmm in gmms.items() for name, array in store_gmm(gmm).arrays.items()}
    arrays["projection"] = adaptation.projection
    if adaptation.directions is not None:
        arrays["directions"] = adaptation.directions
    return Tensors(arrays, {})


def load_adaptation(part: Tensors) -> Adaptation:
    def gmm(which: str) -> Gmm:
        return load_gmm(Tensors({name.removeprefix(f"{which}/"): array for name, array in part.arrays.items()}, {}))

    return Adaptation(part.arrays["projection"], gmm("adapted"), gmm("unadapted"), part.arrays.get("directions"))


def store_phone_lm(lm: PhoneLm) -> Tensors:
    return Tensors(lm._asdict(), {})


def load_phone_lm(part: Tensors) -> PhoneLm:
    return PhoneLm(**{name: array.copy() for name, array in part.arrays.items()})


def store_network(network: Network) -> Tensors:
    return Tensors(
        {name: tensor.numpy() for name, tensor in network.state_dict().items()}, network.settings.model_dump()
    )


def load_network(part: Tensors, inputs: int, subsample: int) -> Network:
    import torch

    from sstream.models.network import NetworkSettings, make_network

    settings = NetworkSettings.from_stored(part.info, "the network")
    network = make_network(settings, inputs, len(part.arrays["log_priors"]), subsample)
    network.load_state_dict({name: torch.tensor(array) for name, array in part.arrays.items()})
    return network.eval()


def store_neural_lm(lm: NeuralLm) -> Tensors:
    """A neural language model can also be a file outside any model folder, so it carries its own format version."""
    info = {"format": "sstream-neural-lm", "version": NEURAL_LM_VERSION, "width": lm.width, "words": lm.words}
    return Tensors({name: tensor.numpy() for name, tensor in lm.state_dict().items()}, info)


def load_neural_lm(part: Tensors) -> NeuralLm:
    import torch

    from sstream.models.neural_lm import NeuralLm

    lm = NeuralLm(part.info["words"], part.info["width"])
    lm.load_state_dict({name: torch.tensor(array) for name, array in part.arrays.items()})
    return lm.eval()


def is_part_file(path: Path) -> bool:
    """Tell from its first bytes whether a file is in the safetensors format."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        # Eight little-endian bytes give the length of a JSON header, so the last of them is 0, and JSON follows.
        return file.read(10)[7:] == b'\0{"'


def read_neural_lm_file(path: Path) -> Tensors:
    try:
        part = Tensors.map(path)
        version = part.info["version"] if part.info["format"] == "sstream-neural-lm" else None
    except (KeyError, TypeError, ValueError):
        version = None
    if version is None:
        raise InputError(f"{path} is damaged, or was not written by `sstream lm --neural`")
    check_version(path, version, NEURAL_LM_VERSION)
    # In a fixed order, the same arrays always give the same bytes, and so the same hash.
    return Tensors(dict(sorted(part.arrays.items())), part.info)
