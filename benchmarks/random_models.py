"""Models of real sizes with random weights, for measuring speed on a machine that cannot download the trained ones.

Speed depends on how many tokens come out, so each is made to give about as many as its trained twin does:

- A CTC model's blank gets the bias at which it wins that share of the frames of some real speech, and its logits are
  scaled until most frames are sure.
- The transducer's blank gets a bias in the same way, and its durations favour two frames.
- Whisper's position embeddings spell a fixed sentence of a given length, and then the end token.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from functools import cached_property
from itertools import product
from pathlib import Path
from string import ascii_lowercase
from typing import Any

import numpy as np
import torch
import transformers
from tokenizers import Tokenizer, decoders, models, pre_tokenizers

from sstream.layers.columns import words_row
from sstream.pretrained.whisper import Window
from sstream.pretrained.windows import pack_windows, window_audio
from sstream.recognisers.whisper import WhisperRecogniser
from sstream.steps.decode import DecodeJob

WHISPER_TOKENS_A_SECOND = 3.4
_BLANK_SHARES = {"wav2vec2": 0.5, "parakeet-ctc": 0.65, "parakeet-tdt": 0.25}  # of frames, or of a transducer's steps
_TURBO = {"d_model": 1280, "encoder_layers": 32, "decoder_layers": 4, "num_mel_bins": 128, "vocab_size": 51866}
_TURBO |= {
    f"{part}_{name}": size
    for part in ("encoder", "decoder")
    for name, size in [("attention_heads", 20), ("ffn_dim", 5120)]
}


class FirstAttempts(WhisperRecogniser):
    """It takes Whisper's words as they come. Random words fit no speech, so every window would be decoded again."""

    def forward(self, batch: list[Any]) -> list[Any]:
        stretches = [stretch._replace(number=number) for number, (_, own) in enumerate(batch) for stretch in own]
        windows, words = pack_windows(stretches), [[] for _ in batch]
        for window, heard in zip(
            windows, self._whisper.recognise([Window(window_audio(w)) for w in windows], "en"), strict=True
        ):
            words[window[0].number] += heard.words
        return words

    def finish(self, words: list[Any], status: Any, /) -> dict[str, Any]:
        return words_row(*zip(*words, strict=True)) if words else words_row([], [], [], [])


class FirstAttemptsJob(DecodeJob):
    @cached_property
    def phases(self) -> FirstAttempts:
        return FirstAttempts(self.model, runtime=self.runtime)


def write_ctc_or_transducer(kind: str, folder: Path, speech: np.ndarray, layers: int | None = None) -> Path:
    depth = {"num_hidden_layers": layers} if layers else {}
    if kind == "wav2vec2":
        names = ["<pad>", "<unk>", "|", "'", *ascii_lowercase.upper(), "<s>", "</s>"]
        folder.mkdir(parents=True)
        (folder / "vocab.json").write_text(json.dumps({name: number for number, name in enumerate(names)}))
        tokenizer = transformers.Wav2Vec2CTCTokenizer(str(folder / "vocab.json"))
        network = transformers.Wav2Vec2ForCTC(transformers.Wav2Vec2Config(**depth))
        extractor, head, blank = transformers.Wav2Vec2FeatureExtractor(), network.lm_head, 0
    elif kind == "parakeet-ctc":
        network = transformers.ParakeetForCTC(transformers.ParakeetCTCConfig(encoder_config=depth))
        extractor, tokenizer, head, blank = (
            transformers.ParakeetFeatureExtractor(),
            _subwords(1024),
            network.ctc_head,
            1024,
        )
    else:
        config = transformers.ParakeetTDTConfig(encoder_config=depth | {"num_mel_bins": 128}, pad_token_id=0)
        network, extractor = transformers.ParakeetForTDT(config), transformers.ParakeetFeatureExtractor(128)
        tokenizer, head, blank = _subwords(8192), network.joint.head, 8192
        network.generation_config.update(decoder_start_token_id=blank, suppress_tokens=[*range(8193, 8198)])
    network.eval().requires_grad_(False)
    for weights in (each for each in network.parameters() if each.ndim > 1):  # Otherwise all frames are alike.
        torch.nn.init.kaiming_normal_(weights, nonlinearity="linear")
    inputs = extractor(speech, sampling_rate=16000, return_tensors="pt")
    if kind == "parakeet-tdt":
        start = network.decoder(torch.tensor([[blank]]))
        logits = network.joint(start, network.get_audio_features(**inputs).pooler_output)[0]
    else:
        logits = network(**inputs).logits[0]
    _calibrate(head, logits, blank, _BLANK_SHARES[kind])
    if kind == "parakeet-tdt":
        head.bias[blank + 1 :] += torch.tensor([-100.0, 0, 10, 0, 0])
    return _save(folder, network, extractor, tokenizer)


def write_whisper(folder: Path, seconds: float, layers: int | None = None) -> Path:
    """It writes as many tokens as `seconds` of speech have, whatever it hears."""
    words = ["Ġ" + "".join(letters) for letters in product(ascii_lowercase, repeat=4)][:50_000]
    special = [
        f"<|{name}|>"
        for name in [
            "endoftext",
            "startoftranscript",
            "en",
            "fr",
            "translate",
            "transcribe",
            "startoflm",
            "startofprev",
            "nospeech",
            "notimestamps",
        ]
    ]
    ids = {name: number for number, name in enumerate([*sorted(pre_tokenizers.ByteLevel.alphabet()), *words, *special])}
    tokenizer = transformers.WhisperTokenizer(vocab=ids, merges=[])
    tokenizer.add_special_tokens({"additional_special_tokens": special})
    end, start, english, french, _, transcribe, *_, no_timestamps = (ids[name] for name in special)
    marks = dict.fromkeys(["pad_token_id", "bos_token_id", "eos_token_id"], end) | {"decoder_start_token_id": start}
    config = transformers.WhisperConfig(**_TURBO | marks | ({"encoder_layers": layers} if layers else {}))
    network = transformers.WhisperForConditionalGeneration(config).requires_grad_(False)
    decoder, count = network.model.decoder, round(WHISPER_TOKENS_A_SECOND * seconds)
    decoder.embed_tokens.weight[end].normal_(std=config.init_std)
    script = [english, transcribe, no_timestamps, *range(1000, 1000 + count)]
    decoder.embed_positions.weight[:] = 1000 * decoder.embed_tokens.weight[(script + [end] * 448)[:448]]
    languages = {"lang_to_id": {"<|en|>": english, "<|fr|>": french}, "task_to_id": {"transcribe": transcribe}}
    heads = {"alignment_heads": [[layer, head] for layer in (2, 3) for head in range(3)], "max_length": 448}
    network.generation_config = transformers.GenerationConfig(
        is_multilingual=True, no_timestamps_token_id=no_timestamps, **marks, **languages, **heads
    )
    return _save(folder, network.half(), transformers.WhisperFeatureExtractor(128), tokenizer)


def _subwords(count: int) -> Any:
    """The last token is the blank."""
    spellings: Sequence[str] = ["".join(each) for size in (1, 2, 3) for each in product(ascii_lowercase, repeat=size)]
    pieces = ["<unk>", "▁", *(mark + spelling for spelling in spellings for mark in ("▁", ""))][:count]
    tokenizer = Tokenizer(models.Unigram([(piece, -1.0) for piece in [*pieces, "<pad>"]], unk_id=0))
    tokenizer.pre_tokenizer, tokenizer.decoder = pre_tokenizers.Metaspace(), decoders.Metaspace()
    return transformers.ParakeetTokenizer(tokenizer_object=tokenizer, pad_token="<pad>", unk_token="<unk>")


def _calibrate(head: Any, logits: torch.Tensor, blank: int, share: float) -> None:
    """Centre each output, let the blank win in a `share` of the frames, and put the best token 6 ahead of the next."""
    head.bias -= logits.mean(dim=0)
    centred = (logits - logits.mean(dim=0))[:, : max(blank + 1, 32)]
    others = torch.cat([centred[:, :blank], centred[:, blank + 1 :]], dim=1).topk(2).values
    head.bias[blank] += (others[:, 0] - centred[:, blank]).quantile(share)
    scale = 6 / (others[:, 0] - others[:, 1]).median()
    head.weight[: centred.shape[1]] *= scale
    head.bias[: centred.shape[1]] *= scale


def _save(folder: Path, *parts: Any) -> Path:
    for part in parts:
        part.save_pretrained(folder)
    return folder
