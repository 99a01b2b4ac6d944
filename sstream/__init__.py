"""Semi-supervised speech recognition, from shards to a better model.

The names in `__all__` are the public interface. Everything else may change between releases.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

__all__ = [
    "Batch",
    "Chunks",
    "Cluster",
    "Corpus",
    "InputError",
    "Layer",
    "LfmmiLoss",
    "Loader",
    "Source",
    "Stream",
    "Weighting",
    "add_confidences",
    "align",
    "annotate",
    "combine",
    "convert",
    "correction_history",
    "decode",
    "export",
    "extract_features",
    "import_corrections",
    "import_ctm",
    "import_hf",
    "import_kaldi_layer",
    "import_kaldi_model",
    "lattice_ctm",
    "lattice_decode",
    "load",
    "make_graph",
    "make_lexicon",
    "pack",
    "query",
    "rescore",
    "review",
    "score",
    "segment",
    "selftrain",
    "subset",
    "survey",
    "sweep",
    "train_lm",
    "train_model",
    "train_neural_lm",
    "train_seed",
    "transcribe",
    "wildcard_ctc_loss",
    "write_report",
]

if TYPE_CHECKING:
    from shard_tools.corpus import Corpus
    from shard_tools.errors import InputError
    from shard_tools.layer import Layer
    from sstream.api.annotating import annotate
    from sstream.api.confidences import add_confidences, combine
    from sstream.api.converting import convert
    from sstream.api.corpora import extract_features, import_ctm, score
    from sstream.api.curating import correction_history, import_corrections, review, survey
    from sstream.api.exporting import export
    from sstream.api.graphs import make_graph
    from sstream.api.kaldi import import_kaldi_layer, import_kaldi_model, lattice_ctm, lattice_decode
    from sstream.api.language import make_lexicon, train_lm, train_neural_lm
    from sstream.api.loading import load
    from sstream.api.losses import LfmmiLoss, wildcard_ctc_loss
    from sstream.api.packing import pack, subset
    from sstream.api.pretrained import import_hf
    from sstream.api.querying import query
    from sstream.api.recognition import align, decode, rescore, segment, transcribe
    from sstream.api.training import selftrain, sweep, train_model, train_seed, write_report
    from sstream.cluster.cluster import Cluster
    from sstream.stream.batch import Batch
    from sstream.stream.chunks import Chunks
    from sstream.stream.loader import Loader
    from sstream.stream.source import Source
    from sstream.stream.stream import Stream
    from sstream.stream.weighting import Weighting

# Imported on first use: torch and Numba take seconds, and `sstream --help` needs neither.
_HOMES = {
    "shard_tools.corpus": ["Corpus"],
    "shard_tools.errors": ["InputError"],
    "shard_tools.layer": ["Layer"],
    "sstream.api.annotating": ["annotate"],
    "sstream.api.confidences": ["add_confidences", "combine"],
    "sstream.api.converting": ["convert"],
    "sstream.api.corpora": ["extract_features", "import_ctm", "score"],
    "sstream.api.curating": ["correction_history", "import_corrections", "review", "survey"],
    "sstream.api.exporting": ["export"],
    "sstream.api.graphs": ["make_graph"],
    "sstream.api.kaldi": ["import_kaldi_layer", "import_kaldi_model", "lattice_ctm", "lattice_decode"],
    "sstream.api.language": ["make_lexicon", "train_lm", "train_neural_lm"],
    "sstream.api.loading": ["load"],
    "sstream.api.losses": ["LfmmiLoss", "wildcard_ctc_loss"],
    "sstream.api.packing": ["pack", "subset"],
    "sstream.api.pretrained": ["import_hf"],
    "sstream.api.querying": ["query"],
    "sstream.api.recognition": ["align", "decode", "rescore", "segment", "transcribe"],
    "sstream.api.training": ["selftrain", "sweep", "train_model", "train_seed", "write_report"],
    "sstream.cluster.cluster": ["Cluster"],
    "sstream.stream.batch": ["Batch"],
    "sstream.stream.chunks": ["Chunks"],
    "sstream.stream.loader": ["Loader"],
    "sstream.stream.source": ["Source"],
    "sstream.stream.stream": ["Stream"],
    "sstream.stream.weighting": ["Weighting"],
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'sstream' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
