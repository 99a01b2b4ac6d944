"""Export a torch module as an ONNX file that takes a waveform of any length."""

from __future__ import annotations

import logging
import warnings
from pathlib import Path
from typing import Any

import onnx
import torch
from torch import nn

from shard_tools.errors import InputError
from sstream.converting.features import SAMPLE_RATE
from sstream.converting.int8 import quantize

_LARGEST_FILE = 2**31 - 2**26  # bytes; protobuf cannot hold 2 GB


def write_onnx(module: nn.Module, folder: Path, with_int8: bool) -> None:
    """Write model.onnx, and model.int8.onnx if it is wanted."""
    model = _exported(module)
    _save(model, folder / "model.onnx")
    if with_int8:
        onnx.load_external_data_for_model(model, str(folder))
        quantize(model)
        _save(model, folder / "model.int8.onnx")


def _exported(module: nn.Module) -> Any:
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    samples = torch.randn(1, 3 * SAMPLE_RATE + 777, generator=torch.Generator().manual_seed(0))
    names: dict[str, Any] = {"input_names": ["samples"], "output_names": ["scores"]}
    try:
        with warnings.catch_warnings(action="ignore"), torch.no_grad():
            shapes = [{1: torch.export.Dim.DYNAMIC}]
            program = torch.onnx.export(
                module.eval(), (samples,), dynamo=True, verbose=False, dynamic_shapes=shapes, **names
            )
    except torch.onnx.OnnxExporterError as error:
        cause = str(error.__cause__ or error).strip().partition("\n")[0]
        raise InputError(f"the network cannot be written as ONNX: {cause}") from None
    assert program is not None
    model = program.model_proto
    graph = model.graph
    for part in graph, *graph.node, *graph.initializer, *graph.value_info, *graph.input, *graph.output:
        del part.metadata_props[:]  # These have stack traces, with the paths of this machine.
    return model


def _save(model: Any, file: Path) -> None:
    is_large = sum(len(tensor.raw_data) for tensor in model.graph.initializer) > _LARGEST_FILE
    onnx.save(model, file, save_as_external_data=is_large, location=f"{file.name}.data")
