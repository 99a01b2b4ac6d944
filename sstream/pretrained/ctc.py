"""A CTC model from transformers, as a source of token log-posteriors for each frame."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from safetensors import SafetensorError

from shard_tools.errors import InputError
from sstream.lang.tokens import Tokens
from sstream.models.model import Model
from sstream.pretrained.files import local_folder
from sstream.progress import some

_WINDOW_SECONDS, _CONTEXT_SECONDS = 30, 3
_MIN_SECONDS = 0.1


class CtcModel:
    """It runs on a GPU if one is visible. Each utterance is scored alone, so that no padding can change its words."""

    def __init__(self, model: Model) -> None:
        import transformers

        assert model.pretrained is not None
        name, language = model.pretrained.name, model.pretrained.language
        safely = {"trust_remote_code": False, "local_files_only": True}
        adapter = {"target_lang": language} if f"adapter.{language}.safetensors" in model.files else {}
        with local_folder(model) as folder:
            try:
                self._extractor = transformers.AutoFeatureExtractor.from_pretrained(folder, **safely)
                self._tokenizer = transformers.AutoTokenizer.from_pretrained(folder, **safely, **adapter)
                network, report = transformers.AutoModelForCTC.from_pretrained(
                    folder, use_safetensors=True, dtype=torch.float32, output_loading_info=True, **safely
                )
                if adapter:
                    network.load_adapter(language, use_safetensors=True, local_files_only=True)
            except (OSError, ValueError, TypeError, RuntimeError, ImportError, SafetensorError) as error:
                cause = str(error).replace(folder, name).strip().partition("\n")[0]
                raise InputError(f"{name} cannot be loaded, and a model's own code is never run: {cause}") from None
        if missing := sorted(key for key in report["missing_keys"] if "masked_spec_embed" not in key):
            raise InputError(f"{name} has no trained CTC head, or lacks other weights: {some(missing)}")
        self._network = network.to("cuda" if torch.cuda.is_available() else "cpu").eval()
        self.sample_rate: int = self._extractor.sampling_rate
        short, long = (self._score(np.zeros(seconds * self.sample_rate, np.float32)) for seconds in (1, 3))
        self.frame_seconds = round(2 / (len(long) - len(short)), 2)
        self.tokens = self._read_tokens(short.shape[1])

    def logprobs(self, waveform: np.ndarray) -> np.ndarray:
        """Return [frames, tokens]. Long audio is scored in overlapping windows, of which the middles are kept."""
        stride = round(self.frame_seconds * self.sample_rate)
        context, window = (round(seconds / self.frame_seconds) for seconds in (_CONTEXT_SECONDS, _WINDOW_SECONDS))
        pieces, start = [], 0
        while True:
            is_last = (start + window) * stride >= len(waveform)
            scores = self._score(waveform[start * stride : (start + window) * stride])
            pieces.append(scores[context if start else 0 : None if is_last else window - context])
            if is_last:
                return np.concatenate(pieces)
            start += window - 2 * context

    def spell(self, word: str) -> tuple[str, ...] | None:
        """Return a word's tokens in the letter case that needs the fewest, or None if the model cannot write it."""
        cases = [word.lower(), word] if word.isupper() else [word, word.lower(), word.upper()]
        spellings = [tuple(self._tokenizer.tokenize(case)) for case in cases]
        return min((each for each in spellings if each and self._spoken.issuperset(each)), key=len, default=None)

    @cached_property
    def _spoken(self) -> set[str]:
        return {name for number, name in enumerate(self.tokens.names) if self.tokens.is_spoken[number]}

    @torch.inference_mode()
    def _score(self, waveform: np.ndarray) -> np.ndarray:
        waveform = np.pad(waveform, (0, max(round(_MIN_SECONDS * self.sample_rate) - len(waveform), 0)))
        inputs = self._extractor(waveform, sampling_rate=self.sample_rate, return_tensors="pt")
        return self._network(**inputs.to(self._network.device)).logits[0].log_softmax(dim=1).cpu().numpy()

    def _read_tokens(self, count: int) -> Tokens:
        tokenizer, blank = self._tokenizer, self._network.config.pad_token_id
        names = {number: name for name, number in tokenizer.get_vocab().items() if number < count}
        separator = tokenizer.get_vocab().get(getattr(tokenizer, "word_delimiter_token", None))
        silent = {blank, separator, *tokenizer.all_special_ids}
        is_spoken = np.array([number in names and number not in silent for number in range(count)])
        return Tokens(tuple(names.get(number, "") for number in range(count)), is_spoken, blank, separator)
