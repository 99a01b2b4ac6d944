"""One training of a network on layers that the user names, as `sstream train` does it."""

from collections.abc import Mapping
from typing import Any

from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.sources.listing import Listing
from shard_tools.storage import Location
from sstream.cluster.cluster import Cluster
from sstream.layers.info import AlignmentInfo, LayerInfo
from sstream.models.hybrid import HybridModel
from sstream.models.model import Model
from sstream.recipe.changes import Changes
from sstream.recipe.decoding import tune
from sstream.recipe.families import FAMILIES, start_run
from sstream.recipe.families.hybrid import HybridFamily
from sstream.recipe.features import source_for
from sstream.recipe.network_features import with_network_features
from sstream.train.process_group import ProcessGroup


def train_on_layers(
    changes: Changes,
    base: HybridModel,
    layers: Mapping[str, Layer],
    dev: Corpus | Listing | None,
    retune: bool,
    out: Location,
    cluster: Cluster,
    group: ProcessGroup,
) -> tuple[HybridModel, Layer | None]:
    """Return the trained model and its decoding of `dev`. The keys of `layers` name their corpora in messages."""
    hybrids = {kind: family for kind, family in FAMILIES.items() if isinstance(family, HybridFamily)}
    kinds = [kind for kind, family in hybrids.items() if family.topology.name == base.hmm.topology.name]
    settings, family = changes.config(kinds[0]), hybrids[kinds[0]]
    if (kind := settings.criterion.kind) not in kinds:
        raise InputError(
            f"the model is no {FAMILIES[kind].title} model, so the criterion cannot be {kind}. "
            f"`sstream seed --set criterion.kind={kind}` trains such a model"
        )
    family.check(settings)
    selection = changes.announce(kind, "the model is of that family").selection
    for layer in layers.values():
        family.check_layer(layer, base)
    options: dict[str, dict[str, Any]] = {role: {"repeats": selection.transcribed_repeats} for role in layers}
    for role, layer in layers.items():
        if LayerInfo.of(layer).confidences:
            soft_targets = layer if selection.soft_targets else None
            options[role] = {"weighting": selection.weighting(layer, None), "soft_targets": soft_targets}
    if settings.features.encoder is not None:
        raise InputError(
            "an encoder belongs to a model: train that with `sstream seed --encoder`, and give it as MODEL"
        )
    if retune:
        base.require(HybridModel.weights)
    # A feature transform is tied to the model's GMMs, and an encoder to its weights.
    # If there is neither, the settings can ask for other features.
    is_tied = retune or base.has(HybridModel.encoder)
    takes_settings = not is_tied and "none" in (base.features.transform, settings.features.transform)
    if takes_settings and settings.features.transform != "none":
        settings = settings.model_copy(update={"features": base.features})
    speech: dict[str, Corpus | Listing] = {role: layer.corpus for role, layer in layers.items()}
    if dev is not None:
        speech["dev"] = dev
    supervised = [role for role, layer in layers.items() if base.has(Model.lexicon) and _aligns_transcripts(layer)]
    run = start_run(speech, settings, out, cluster, group, supervised)
    base = with_network_features(run, base) if takes_settings else base
    sources = [source_for(run, role, layer, base, **options[role]) for role, layer in layers.items()]
    stage = settings.train.retune if retune else settings.train.initial
    trained = family.train(run, "model", base, sources, stage, fresh=not retune)
    return (trained, None) if dev is None else tune(run, "model", trained)


def _aligns_transcripts(layer: Layer) -> bool:
    """Tell whether `layer` is a forced alignment of its corpus's own transcripts."""
    is_transcribed = layer.corpus.transcribed > 0
    return is_transcribed and layer.kind == "aligned" and not AlignmentInfo.of(layer).transcripts
