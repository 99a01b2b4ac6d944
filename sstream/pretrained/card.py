"""The model card of a trained model: the README.md that the Hugging Face hub shows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import yaml

from sstream.models.model import Model
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.hub import PREFIX
from sstream.pretrained.loading import card_header


def model_card(
    model: Model,
    base: PretrainedModel | None,
    name: str,
    wer: Mapping[str, Mapping[str, float]],
    hours: Mapping[str, float],
) -> str:
    """Describe the model `name` of a run, given each model's WER on each set and the hours of each training corpus.

    `base` is the pretrained model that was fine-tuned, or whose encoder gives the features.
    """
    is_finetuned, roles = isinstance(model, PretrainedModel), list(wer[name])
    header: dict[str, Any] = {"pipeline_tag": "automatic-speech-recognition"}
    title, origin = "# A speech recogniser, trained with sstream", "It holds no pretrained weights."
    if base:
        header |= {key: value for key, value in card_header(base).items() if key.startswith("license")}
        header |= {"base_model": _short_name(base)} if base.origin.name.startswith(PREFIX) else {}
        origin = f"The base model is {base_of(base)}. {licence_sentence(header)}"
    if base and is_finetuned:
        header["library_name"], title = "transformers", f"# `{_short_name(base)}`, fine-tuned with sstream"
    if language := model.text_settings.language:
        header["language"] = language
    speech = " and ".join(f"{amount:.2f} hours of {role} speech" for role, amount in hours.items())
    data = f"This is the `{name}` model of a self-training run on {speech}. Untranscribed speech was model-labelled."
    rows = [[each, *(f"{found[role]:.1f}%" for role in roles)] for each, found in wer.items()]
    method = (
        "This table is of sstream's own decoding, on normalised text. Dev was used for tuning. `seed` is the model "
        "before it learned from untranscribed speech, and `initial` is the first that did."
    )
    if is_finetuned and model.has(Model.graph):
        method += "\nThe decoding uses the model's language model."
    figures = table(["model", *(f"{role} WER" for role in roles)], rows)
    return card_text(header, [title, f"{origin}\n{data}", figures, method])


def base_of(model: PretrainedModel) -> str:
    return f"`{_short_name(model)}`" + (f" at revision {model.origin.revision}" if model.origin.revision else "")


def licence_sentence(header: Mapping[str, Any]) -> str:
    return (
        f"Its licence, {header['license']}, applies here too." if "license" in header else "Its card names no licence."
    )


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (headings, ["---"] * len(headings), *rows))


def card_text(header: Mapping[str, Any], paragraphs: Sequence[str]) -> str:
    return f"---\n{yaml.safe_dump(dict(header), allow_unicode=True)}---\n\n" + "\n\n".join(paragraphs) + "\n"


def _short_name(model: PretrainedModel) -> str:
    """Of a local path, all but the last part is nobody else's business."""
    name = model.origin.name
    return name.removeprefix(PREFIX) if name.startswith(PREFIX) else name.rstrip("/").rpartition("/")[2]
