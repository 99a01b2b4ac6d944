"""A CTC model from transformers, as a source of token log-posteriors for each frame."""

from __future__ import annotations

import numpy as np
import torch

from shard_tools.errors import InputError
from sstream.features.settings import FRAME_SECONDS
from sstream.models.pretrained import PretrainedModel
from sstream.pretrained.architectures import architecture_of
from sstream.pretrained.convolutions import speed_up_convolutions
from sstream.pretrained.int8 import use_int8
from sstream.pretrained.loading import SAFELY, loading, read_config
from sstream.pretrained.long_audio import frames_in_windows
from sstream.pretrained.tokenizer import CtcTokenizer
from sstream.runner.runtime import Runtime

# The length of a frame is measured on this much more audio, which is a whole number of frames of 10, 20, ... 320 ms.
_MEASURED_SECONDS = 3.2
_ENOUGH_SECONDS = 0.16


class CtcModel:
    """Each utterance is scored alone, so that no padding can change its words."""

    def __init__(self, model: PretrainedModel, runtime: Runtime) -> None:
        import transformers

        self._name, language = model.origin.name, model.origin.language
        network = architecture_of(model).load(model)
        has_vocabularies = isinstance(read_config(model, "vocab.json").get(str(language)), dict)
        with loading(model) as folder:
            self.extractor = transformers.AutoFeatureExtractor.from_pretrained(folder, **SAFELY)
            tokenizer = transformers.AutoTokenizer.from_pretrained(
                folder, **SAFELY, **({"target_lang": language} if has_vocabularies else {})
            )
            speed_up_convolutions(network)
            self.network = network.to(runtime.torch_device).eval()
            if (runtime.number_type or model.number_type) == "int8":
                use_int8(network.requires_grad_(False))
            self.sample_rate: int = self.extractor.sampling_rate
            short, long = (self._score(self._silence(seconds)) for seconds in (1, 1 + _MEASURED_SECONDS))
            delimiter = read_config(model, "tokenizer_config.json").get("word_delimiter_token")
            self.tokenizer = CtcTokenizer(tokenizer, network.config, long, delimiter)
        self.tokens, self.spell = self.tokenizer.tokens, self.tokenizer.spell
        measured = _MEASURED_SECONDS / (len(long) - len(short))
        is_round = abs(round(measured, 2) / measured - 1) * (len(long) - len(short)) < 1
        self.frame_seconds = round(measured, 2) if is_round else measured

    @property
    def frame_subsampling(self) -> int:
        """The number of sstream's frames in one of the model's. Graphs and fine-tuning need a whole number."""
        if self.frame_seconds != round(self.frame_seconds, 2):
            length = f"{1000 * self.frame_seconds:.3g} ms"
            raise InputError(f"{self._name} can only decode greedily: its frames of {length} are no multiple of 10 ms")
        return round(self.frame_seconds / FRAME_SECONDS)

    def logprobs(self, waveform: np.ndarray) -> np.ndarray:
        """Return [frames, tokens], for audio of any length."""
        shortest = min(4 * self.frame_seconds, _ENOUGH_SECONDS)  # Convolutions without padding need a few frames.
        lacking = max(round(shortest * self.sample_rate) - len(waveform), 0)
        return frames_in_windows(self._score, np.pad(waveform, (0, lacking)), self.sample_rate, self.frame_seconds)

    def _silence(self, seconds: float) -> np.ndarray:
        return np.zeros(round(seconds * self.sample_rate), np.float32)

    @torch.inference_mode()
    def _score(self, waveform: np.ndarray) -> np.ndarray:
        inputs = self.extractor(waveform, sampling_rate=self.sample_rate, return_tensors="pt")
        logits = self.network(**inputs.to(self.network.device)).logits[0]
        if "attention_mask" in inputs and hasattr(self.network, "_get_output_attention_mask"):
            # Parakeet and its kin can end with a frame of padding, whose scores mean nothing.
            logits = logits[self.network._get_output_attention_mask(inputs["attention_mask"], len(logits))[0]]
        return logits.log_softmax(dim=1).cpu().numpy()
