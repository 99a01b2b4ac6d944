"""Round the linear layers of an ONNX model to 8 bits. ONNX Runtime's own tool for this would report telemetry."""

from __future__ import annotations

from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper

_FEWEST_WEIGHTS = 16_384
_LARGEST = 63  # With all 8 bits, the sums of products overflow on processors that lack VNNI.


def quantize(model: Any) -> None:
    """Each output of a layer gets a scale of its own, and the layer's input is rounded as it runs."""
    graph, nodes = model.graph, []
    tensors = {tensor.name: tensor for tensor in graph.initializer}
    rounded = set[str]()
    for node in graph.node:
        weights = tensors.get(node.input[1]) if node.op_type == "MatMul" else None
        if weights is None or len(weights.dims) != 2 or np.prod(weights.dims) < _FEWEST_WEIGHTS:
            nodes.append(node)
            continue
        if weights.name not in rounded:
            graph.initializer.extend(_rounded(weights))
            rounded.add(weights.name)
        nodes += _integer_product(node.input[0], weights.name, node.output[0])
    unused = rounded - {name for node in nodes for name in node.input}
    _replace(graph.initializer, [tensor for tensor in graph.initializer if tensor.name not in unused])
    _replace(graph.node, nodes)


def _rounded(weights: Any) -> list[Any]:
    matrix = numpy_helper.to_array(weights)
    scales = np.maximum(np.abs(matrix).max(axis=0), 1e-12) / _LARGEST
    parts = {"int8": np.rint(matrix / scales).astype(np.int8), "scales": scales}
    return [numpy_helper.from_array(array, f"{weights.name}.{name}") for name, array in parts.items()]


def _integer_product(inputs: str, weights: str, outputs: str) -> list[Any]:
    rounded, scale, zero, sums, floats, scales = (f"{outputs}.{number}" for number in range(6))
    return [
        helper.make_node("DynamicQuantizeLinear", [inputs], [rounded, scale, zero]),
        helper.make_node("MatMulInteger", [rounded, f"{weights}.int8", zero], [sums]),
        helper.make_node("Cast", [sums], [floats], to=TensorProto.FLOAT),
        helper.make_node("Mul", [scale, f"{weights}.scales"], [scales]),
        helper.make_node("Mul", [floats, scales], [outputs]),
    ]


def _replace(field: Any, items: list[Any]) -> None:
    del field[:]
    field.extend(items)
