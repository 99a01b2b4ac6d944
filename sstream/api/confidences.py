"""Add confidences to a decoded layer, or combine two decoded layers."""

from __future__ import annotations

from collections.abc import Sequence

from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from shard_tools.layer import Layer, locate_layer
from shard_tools.open import open_corpus
from shard_tools.outputs import check_layer
from shard_tools.storage import Place
from sstream.api.arguments import borrow
from sstream.api.recognition import decode
from sstream.cluster.cluster import Cluster
from sstream.confidence.measures import needs
from sstream.layers.info import LayerInfo
from sstream.models.folder import as_hybrid
from sstream.models.labels import check_targets
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.files import open_model
from sstream.steps.align import align_corpus
from sstream.steps.confidence import add as jobs
from sstream.steps.confidence.calibrate import FOR_CALIBRATION, DevConfidences
from sstream.steps.confidence.calibrate_words import calibrate_words
from sstream.steps.confidence.combine import combine_layers
from sstream.steps.decode import decode_corpus


def add_confidences(
    model: Place,
    corpus: Place | Corpus,
    *,
    layer: Place,
    out_layer: Place,
    confidences: str | Sequence[str],
    lattice_scale: float = jobs.LATTICE_SCALE,
    dev: Place | Corpus | None = None,
    truth: Place | None = None,
    cluster: Cluster | None = None,
) -> Layer:
    """Write the best paths of a decoded layer with further confidences, by which a stream can then weight them.

    Calibrated confidences are fitted on `dev`, which is decoded first. Oracle ones need `truth`, an aligned layer.
    """
    source = Layer.open(open_corpus(corpus), layer)
    opened = open_model(model, LayerInfo.of(source).language)
    names = [confidences] if isinstance(confidences, str) else list(confidences)
    wanted = needs(names)
    out = check_layer(locate_layer(source.corpus, out_layer), source.location)
    inputs = jobs.ConfidenceInputs(lattice_scale)
    if not lattice_scale > 0:
        raise InputError("the lattice scale must be above 0")
    if "truth" in wanted:
        if truth is None:
            raise InputError("oracle confidences need --truth: a layer that `sstream align` made from the true words")
        check_targets(aligned := Layer.open(source.corpus, truth), opened)
        inputs = inputs._replace(truth=aligned)
    with borrow(cluster) as cluster:
        if "calibration" in wanted:
            if dev is None:
                raise InputError("calibrated confidences need --dev: transcribed speech to fit them on")
            speech, folder = open_corpus(dev), out / "calibration"
            if isinstance(opened, PretrainedModel):
                if names != ["calibrated_word"]:
                    raise InputError("a pretrained model's confidences are calibrated by calibrated_word, alone")
                return calibrate_words(
                    out,
                    source,
                    decode(model, speech, layer=folder, language=opened.origin.language, cluster=cluster),
                    cluster,
                )
            opened = as_hybrid(opened)
            dev_truth = align_corpus(folder / "aligned", opened, speech, cluster)
            on_dev = jobs.ConfidenceInputs(lattice_scale, truth=dev_truth)
            decoded = decode_corpus(folder / "decoded", opened, speech, cluster)
            judged = jobs.add_confidences(folder / "judged", opened, decoded, FOR_CALIBRATION, on_dev, cluster)
            inputs = inputs._replace(calibration=DevConfidences.read(opened, judged).calibration())
        return jobs.add_confidences(out, as_hybrid(opened), source, names, inputs, cluster)


def combine(
    corpus: Place | Corpus,
    *,
    layers: Sequence[Place],
    out_layer: Place,
    weight: float = 0.5,
    cluster: Cluster | None = None,
) -> Layer:
    """Combine the layers of any two recognisers into one layer of words and confidences.

    Two layers of lattices give the words of minimum Bayes risk. Otherwise the words are aligned and voted on.
    `weight` is the weight of the second layer. `align` can then give the words frame targets, and keeps their
    confidences.
    """
    if isinstance(layers, str) or len(layers) != 2:
        raise InputError("a combination is of two layers")
    first, second = (Layer.open(open_corpus(corpus), layer) for layer in layers)
    out = check_layer(locate_layer(first.corpus, out_layer), first.location, second.location)
    with borrow(cluster) as cluster:
        return combine_layers(out, first, second, weight, cluster)
