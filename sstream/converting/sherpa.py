"""Write a CTC model or a hybrid model for sherpa-onnx."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from shard_tools.errors import InputError
from sstream.converting.graph import graph_of_tokens, graph_of_words
from sstream.converting.networks import CtcPosteriors, HybridLikelihoods
from sstream.converting.onnx_file import write_onnx
from sstream.fst.fst import Fst, to_openfst
from sstream.lang.scripts import join_words
from sstream.lang.tokens import BROKEN_CHARACTER, Tokens, token_text
from sstream.models.hybrid import HybridModel
from sstream.models.model import Model
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.architectures import architecture_of
from sstream.pretrained.ctc import CtcModel

_NEVER = -1e4


class _Columns(nn.Module):
    """Scales the scores and orders them for sherpa-onnx, whose blank comes first. That is the best of `blanks`."""

    def __init__(self, scores: nn.Module, scale: float, blanks: Sequence[int], others: Sequence[int]) -> None:
        super().__init__()
        self.scores, self.scale = scores, scale
        self.blanks, self.others = (nn.Buffer(torch.tensor(each, dtype=torch.int64)) for each in (blanks, others))

    def forward(self, samples: torch.Tensor) -> torch.Tensor:
        scores = self.scale * self.scores(samples)
        blanks = scores.index_select(2, self.blanks) if len(self.blanks) else torch.full_like(scores[..., :1], _NEVER)
        return torch.cat([blanks.amax(dim=2, keepdim=True), scores.index_select(2, self.others)], dim=2)


def write_for_sherpa(model: Model, folder: Path, with_int8: bool) -> dict[str, Any]:
    """Write the network, the tokens and any graph. Return the settings of example.py."""
    if isinstance(model, HybridModel):
        model.require(Model.graph, HybridModel.weights)
        return _write_with_words(model, HybridLikelihoods(model), folder, with_int8)
    assert isinstance(model, PretrainedModel)
    if model.recogniser not in ("ctc", "ctc_graph"):
        advice = "Use --format faster-whisper" if model.recogniser == "whisper" else "Let it teach a CTC model"
        raise InputError(f"{model.origin.name} is no CTC model, so it cannot be converted for sherpa-onnx. {advice}")
    ctc = CtcModel(model)
    tokens, extractor = ctc.tokens, ctc.extractor
    del ctc  # Some of its layers are replaced by faster ones, so the library's own network is loaded for the export.
    scores = CtcPosteriors(architecture_of(model).load(model), extractor)
    if tokens.are_phonemes and model.has(Model.graph):
        return _write_with_words(model, scores, folder, with_int8)
    return _write_with_tokens(model, scores, tokens, folder, with_int8)


def _write_with_tokens(
    model: Model, scores: nn.Module, tokens: Tokens, folder: Path, with_int8: bool
) -> dict[str, Any]:
    """The tokens spell the text. In greedy decoding, special tokens such as `<unk>` act as blanks."""
    numbers, has_graph = range(len(tokens.names)), model.has(Model.graph)
    written = [number for number in numbers if tokens.is_spoken[number] or number == tokens.separator]
    symbols = [_symbol(tokens, number) for number in written]
    if any(BROKEN_CHARACTER in symbol and symbol not in tokens.names for symbol in symbols):
        raise InputError("the model's tokens are bytes, and sherpa-onnx needs whole characters")
    blanks = [tokens.blank] if has_graph else sorted(set(numbers) - set(written))
    if has_graph:
        column_of_pdf = np.zeros(len(numbers), np.int32)
        column_of_pdf[written] = 1 + np.arange(len(written))
        _write_graph(graph_of_tokens(model, column_of_pdf), folder)
        sample = model.graph.words[len(model.graph.words) // 2]
        symbols = [each.upper() if sample.isupper() else each.lower() if sample.islower() else each for each in symbols]
    # sherpa-onnx drops a token by the name SIL.
    _write_symbols(["<blk>", *("sil" if each == "SIL" else each for each in symbols)], folder / "tokens.txt")
    write_onnx(_Columns(scores, _acoustic_scale(model) if has_graph else 1, blanks, written), folder, with_int8)
    return {"graph": "graph.fst" if has_graph else None, "words": None}


def _write_with_words(model: Model, scores: nn.Module, folder: Path, with_int8: bool) -> dict[str, Any]:
    """The tokens are states or phonemes, so the text comes from the graph's words."""
    pdfs, words = list(range(model.graph.pdfs)), model.graph.words
    _write_graph(graph_of_words(model), folder)
    _write_symbols(["<blk>", *(f"<{kind}{pdf}>" for kind in "pw" for pdf in pdfs)], folder / "tokens.txt")
    _write_symbols(words, folder / "words.txt")
    write_onnx(_Columns(scores, _acoustic_scale(model), [], 2 * pdfs), folder, with_int8)
    has_spaces = not model.has_subwords and " " in join_words([words[len(words) // 2]] * 2)
    return {"graph": "graph.fst", "words": "words.txt", "between_words": " " if has_spaces else ""}


def _symbol(tokens: Tokens, number: int) -> str:
    text = " " if number == tokens.separator else token_text(tokens.names[number]).decode(errors="replace")
    return "".join("▁" if each.isspace() else each for each in (f" {text}" if tokens.are_phonemes else text))


def _acoustic_scale(model: Model) -> float:
    return model.scales.acoustic / model.scales.graph


def _write_symbols(symbols: Sequence[str], file: Path) -> None:
    file.write_bytes("".join(f"{symbol} {number}\n" for number, symbol in enumerate(symbols)).encode())


def _write_graph(graph: Fst, folder: Path) -> None:
    if not to_openfst(graph).write(str(folder / "graph.fst")):
        raise InputError(f"the graph could not be written to {folder}: is that disk full?")
