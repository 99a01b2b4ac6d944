"""A CTC model from transformers, as a source of token log-posteriors for each frame."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch

from sstream.lang.tokens import Tokens
from sstream.models.model import Model
from sstream.pretrained.convolutions import speed_up_convolutions
from sstream.pretrained.files import SAFELY, check_weights, loading
from sstream.pretrained.int8 import use_int8
from sstream.pretrained.long_audio import frames_in_windows


class CtcModel:
    """It runs on a GPU if one is visible. Each utterance is scored alone, so that no padding can change its words."""

    def __init__(self, model: Model) -> None:
        import transformers

        assert model.pretrained is not None
        language = model.pretrained.language
        adapter = {"target_lang": language} if f"adapter.{language}.safetensors" in model.files else {}
        with loading(model) as folder:
            self.extractor = transformers.AutoFeatureExtractor.from_pretrained(folder, **SAFELY)
            self.tokenizer = transformers.AutoTokenizer.from_pretrained(folder, **SAFELY, **adapter)
            network, report = transformers.AutoModelForCTC.from_pretrained(
                folder, use_safetensors=True, dtype=torch.float32, output_loading_info=True, **SAFELY
            )
            if adapter:
                network.load_adapter(language, use_safetensors=True, local_files_only=True)
        check_weights(model, report)
        for name in report["missing_keys"]:  # Only the mask's embedding, which would be saved as it lies in memory.
            network.get_parameter(name).data.fill_(0.5)
        speed_up_convolutions(network)
        self.network = network.to("cuda" if torch.cuda.is_available() else "cpu").eval()
        if not model.pretrained.float32:
            use_int8(network.requires_grad_(False))
        self.sample_rate: int = self.extractor.sampling_rate
        short, long = (self._score(np.zeros(seconds * self.sample_rate, np.float32)) for seconds in (1, 3))
        self.frame_seconds = round(2 / (len(long) - len(short)), 2)
        self.tokens = self._read_tokens(short.shape[1])

    def logprobs(self, waveform: np.ndarray) -> np.ndarray:
        """Return [frames, tokens], for audio of any length."""
        return frames_in_windows(self._score, waveform, self.sample_rate, self.frame_seconds)

    def spell(self, word: str) -> tuple[str, ...] | None:
        """Return a word's tokens in the letter case that needs the fewest, or None if the model cannot write it."""
        cases = [word.lower(), word] if word.isupper() else [word, word.lower(), word.upper()]
        spellings = [tuple(self.tokenizer.tokenize(case)) for case in cases]
        return min((each for each in spellings if each and self._spoken.issuperset(each)), key=len, default=None)

    @cached_property
    def _spoken(self) -> set[str]:
        return {name for number, name in enumerate(self.tokens.names) if self.tokens.is_spoken[number]}

    @torch.inference_mode()
    def _score(self, waveform: np.ndarray) -> np.ndarray:
        inputs = self.extractor(waveform, sampling_rate=self.sample_rate, return_tensors="pt")
        return self.network(**inputs.to(self.network.device)).logits[0].log_softmax(dim=1).cpu().numpy()

    def _read_tokens(self, count: int) -> Tokens:
        tokenizer, blank = self.tokenizer, self.network.config.pad_token_id
        names = {number: name for name, number in tokenizer.get_vocab().items() if number < count}
        separator = tokenizer.get_vocab().get(getattr(tokenizer, "word_delimiter_token", None))
        silent = {blank, separator, *tokenizer.all_special_ids}
        is_spoken = np.array([number in names and number not in silent for number in range(count)])
        return Tokens(tuple(names.get(number, "") for number in range(count)), is_spoken, blank, separator)
