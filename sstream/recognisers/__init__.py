"""The table of recognisers, by the name that a model stores. Decoding and teaching know only `Recogniser`."""

from shard_tools.errors import InputError
from sstream.models.model import Model
from sstream.recognisers.ctc import CtcGreedy, CtcSearch
from sstream.recognisers.graph_search import GraphSearch
from sstream.recognisers.recogniser import Recogniser
from sstream.recognisers.transducer import TransducerRecogniser
from sstream.recognisers.whisper import WhisperRecogniser
from sstream.runner.runtime import Runtime

RECOGNISERS: dict[str, type[Recogniser]] = {
    "graph": GraphSearch,
    "ctc": CtcGreedy,
    "ctc_graph": CtcSearch,
    "transducer": TransducerRecogniser,
    "whisper": WhisperRecogniser,
}


def recogniser_for(model: Model, runtime: Runtime = Runtime()) -> Recogniser:
    if model.recogniser not in RECOGNISERS:
        raise InputError(f"the model needs the recogniser {model.recogniser!r}, from a newer release: upgrade sstream")
    return RECOGNISERS[model.recogniser](model, runtime=runtime)
