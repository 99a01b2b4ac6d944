"""The features of a run's networks, which may differ from those of its GMMs."""

from dataclasses import replace

from sstream.extraction.encoder_layer import fit_encoder
from sstream.models.folder import read_hybrid
from sstream.models.hybrid import HybridModel
from sstream.pretrained.files import open_encoder
from sstream.recipe.decoding import align
from sstream.recipe.run import Run


def with_network_features(run: Run, model: HybridModel) -> HybridModel:
    """Give a model the features of this run's networks. Its alignments choose the layer of a pretrained encoder."""
    settings = run.features
    bare = model.without(HybridModel.adaptation, HybridModel.encoder) if settings.transform == "none" else model
    if settings.encoder is None:
        return replace(bare, features=settings)
    aligned, dev = [align(run, "align", model, role) for role in ("transcribed", "dev")]
    frontend = read_hybrid(
        run.stages.run(
            "encoder", fit_encoder, open_encoder(settings.encoder), settings, aligned, dev, run.cluster.runtime
        )
    )
    return replace(bare.with_parts_of(frontend), features=frontend.features)
