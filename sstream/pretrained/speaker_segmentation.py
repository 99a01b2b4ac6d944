"""pyannote's segmentation-3.0 (Plaquet and Bredin, 2023; MIT licence): up to three speakers in a window of 10 s.

The network runs here in torch, with the weights of its ONNX file. ONNX Runtime would report telemetry.
"""

from __future__ import annotations

import numpy as np
import torch
from torch.nn import functional

from sstream.pretrained.hub import download_file

MODEL = "onnx-community/pyannote-segmentation-3.0"
SAMPLE_RATE, WINDOW_SECONDS = 16000, 10
FRAME_SAMPLES, FIRST_FRAME_SAMPLE, WINDOW_FRAMES = 270, 360, 589
"""The step between frames, the sample at which the first one starts, and their number in a window."""
SPEAKERS_OF_CLASS = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [1, 0, 1], [0, 1, 1]], bool)

_REVISION = "733a93b6473d019a773298e08cefa686894b1854"
_GATE_ORDER = [0, 2, 3, 1]  # ONNX has the gates as input, output, forget, cell.


class SpeakerSegmentation:
    def __init__(self) -> None:
        import onnx

        graph = onnx.load(download_file(MODEL, _REVISION, "onnx/model.onnx"), load_external_data=False).graph
        self._weights = {each.name: torch.tensor(onnx.numpy_helper.to_array(each)) for each in graph.initializer}
        self._filters = next(each for each in self._weights.values() if each.shape == (80, 1, 251))
        self._matrices = [self._weights[node.input[1]] for node in graph.node if node.op_type == "MatMul"]
        self._lstm, state = torch.nn.LSTM(60, 128, 4, batch_first=True, bidirectional=True, device="meta"), {}
        for layer, node in enumerate(node for node in graph.node if node.op_type == "LSTM"):
            inputs, hidden, biases = (self._weights[name] for name in node.input[1:4])
            parts = {"weight_ih": inputs, "weight_hh": hidden, "bias_ih": biases[:, :512], "bias_hh": biases[:, 512:]}
            for name, both in parts.items():
                for values, suffix in zip(both, ("", "_reverse"), strict=True):
                    state[f"{name}_l{layer}{suffix}"] = values.unflatten(0, (4, -1))[_GATE_ORDER].flatten(0, 1)
        self._lstm.load_state_dict(state, assign=True)

    @torch.inference_mode()
    def __call__(self, windows: np.ndarray) -> np.ndarray:
        """Return the row of `SPEAKERS_OF_CLASS` for each frame of each window [windows, samples]."""
        hidden = self._normalized(torch.from_numpy(windows)[:, None], "wav_norm1d")
        for number in range(3):
            if number:
                hidden = functional.conv1d(hidden, *self._layer(f"sincnet.conv1d.{number}"))
            else:
                hidden = functional.conv1d(hidden, self._filters, stride=10).abs_()
            pooled = hidden[..., : hidden.shape[2] // 3 * 3].unflatten(2, (-1, 3))
            hidden = torch.maximum(torch.maximum(pooled[..., 0], pooled[..., 1]), pooled[..., 2])
            hidden = functional.leaky_relu(self._normalized(hidden, f"norm1d.{number}"))
        hidden = self._lstm(hidden.mT)[0]
        for number, matrix in enumerate(self._matrices[:2]):
            hidden = functional.leaky_relu(hidden @ matrix + self._weights[f"linear.{number}.bias"])
        return (hidden @ self._matrices[2] + self._weights["classifier.bias"]).argmax(dim=2).to(torch.uint8).numpy()

    def _normalized(self, hidden: torch.Tensor, name: str) -> torch.Tensor:
        return functional.group_norm(hidden, hidden.shape[1], *self._layer(f"sincnet.{name}"))

    def _layer(self, name: str) -> tuple[torch.Tensor, torch.Tensor]:
        return self._weights[f"{name}.weight"], self._weights[f"{name}.bias"]
