"""The model card of a converted model."""

from __future__ import annotations

from sstream.converting.comparison import Comparison
from sstream.models.hybrid import HybridModel
from sstream.models.model import Model
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.card import base_of, card_text, licence_sentence, table
from sstream.pretrained.loading import card_header, split_card

_KEPT_KEYS = ("license", "base_model", "language", "pipeline_tag")


def converted_card(model: Model, own_card: str, runtime: str, comparison: Comparison | None) -> str:
    """`own_card` is the card that sstream wrote when it trained the model, or else empty."""
    if own_card:
        header, training = split_card(own_card)
        training = training.strip().partition("\n")[2].strip()  # without its title
    elif isinstance(model, PretrainedModel):
        header = card_header(model)
        training = f"This is {base_of(model)}, whose own card describes its data. {licence_sentence(header)}"
    else:
        header, training = {}, "The model's folder does not record its training data."
        if isinstance(model, HybridModel) and (encoder := model.features.encoder):
            training += f" It holds layers of `{encoder.rpartition('/')[2]}`, whose licence applies here too."
    usage = f"```sh\npip install {runtime} soundfile\npython example.py AUDIO...\n```"
    if comparison and "int8" in comparison.scores:
        usage += "\n\nAdd `--int8` for the variant with 8-bit weights."
    sections = [f"# A speech recogniser for {runtime}", usage, "## Error rates", _error_rates(runtime, comparison)]
    header = {key: value for key, value in header.items() if key.startswith(_KEPT_KEYS)}
    return card_text(header, [*sections, "## Training", training])


def _error_rates(runtime: str, comparison: Comparison | None) -> str:
    if comparison is None:
        return f"They were not measured in {runtime}, because `sstream convert` had no --dev speech."
    rows = [
        [name if name == "sstream" else f"{runtime}, {name}", f"{score.wer:.1f}%", f"{score.cer:.1f}%"]
        for name, score in comparison.scores.items()
    ]
    words = comparison.scores["sstream"].words
    method = (
        f"Dev has {comparison.hours:.2f} hours and {words:,} words. Each utterance is decoded alone, with no rescoring."
    )
    return f"{table(['decoded by', 'dev WER', 'dev CER'], rows)}\n\n{method}"
