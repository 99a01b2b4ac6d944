"""The features of a run's networks, which may differ from those of its GMMs."""

from dataclasses import replace

from sstream.extraction.encoder_layer import fit_encoder
from sstream.models.model import Model
from sstream.pretrained.files import open_encoder
from sstream.recipe.decoding import align
from sstream.recipe.run import Run


def with_network_features(run: Run, model: Model) -> Model:
    """Give a model the features of this run's networks. Its alignments choose the layer of a pretrained encoder."""
    settings = run.features
    bare = model.without(Model.adaptation, Model.encoder) if settings.transform == "none" else model
    if settings.encoder is None:
        return replace(bare, features=settings)
    alignments = [align(run, "align", model, role) for role in ("transcribed", "dev")]
    frontend = Model.open(run.stages.run("encoder", fit_encoder, open_encoder(settings.encoder), settings, *alignments))
    return replace(bare.with_parts_of(frontend), features=frontend.features)
