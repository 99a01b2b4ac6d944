"""The model card of a fine-tuned model: the README.md that the Hugging Face hub shows."""

from __future__ import annotations

from collections.abc import Mapping

import yaml

from sstream.models.model import Model
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.hub import PREFIX
from sstream.pretrained.loading import card_header


def model_card(
    model: PretrainedModel, name: str, wer: Mapping[str, Mapping[str, float]], hours: Mapping[str, float]
) -> str:
    """Describe the model `name` of a run, given each model's WER on each set and the hours of each training corpus."""
    base, revision = model.origin.name, model.origin.revision
    licence = {key: value for key, value in card_header(model).items() if key.startswith("license")}
    header = {"library_name": "transformers", "pipeline_tag": "automatic-speech-recognition", **licence}
    if base.startswith(PREFIX):
        header["base_model"] = base = base.removeprefix(PREFIX)
    else:
        base = base.rstrip("/").rpartition("/")[2]  # The rest of a local path is nobody else's business.
    if language := model.text_settings.language:
        header["language"] = language
    speech = " and ".join(f"{amount:.2f} hours of {role} speech" for role, amount in hours.items())
    terms = (
        f"Its licence, {licence['license']}, applies here too."
        if "license" in licence
        else "Its card names no licence."
    )
    roles = list(wer[name])
    lines = [
        f"# `{base}`, fine-tuned with sstream",
        "",
        f"The base model is `{base}`{f' at revision {revision}' if revision else ''}. {terms}",
        f"This is the `{name}` model of a self-training run on {speech}. Untranscribed speech was model-labelled.",
        "",
        f"| model | {' | '.join(f'{role} WER' for role in roles)} |",
        "| --- " * (1 + len(roles)) + "|",
        *(f"| {each} | {' | '.join(f'{found[role]:.1f}%' for role in roles)} |" for each, found in wer.items()),
        "",
        "The figures are of sstream's decoding, on normalised text. Dev was used for tuning.",
    ]
    if model.has(Model.graph):
        lines.append("They use the language model in this folder, which `transformers` leaves out.")
    return f"---\n{yaml.safe_dump(header, allow_unicode=True)}---\n\n" + "\n".join(lines) + "\n"
