"""A small model with random weights for each CTC architecture of transformers, and tokenisers of each kind."""

import torch
import transformers
from tokenizers import Tokenizer, decoders, models, normalizers, pre_tokenizers

from tests.support.pretrained import CONVOLUTIONS, LETTERS, PIECES, SIZES, write_ctc_model

WAVEFORM_KIN = ["Wav2Vec2", "Hubert", "WavLM", "Data2VecAudio", "UniSpeech", "UniSpeechSat"]
ARCHITECTURES = [*WAVEFORM_KIN, "SEW", "SEWD", "Wav2Vec2Conformer", "Wav2Vec2Bert", "OmniASR", "Parakeet", "Lasr"]
# Omnilingual ASR's blank is <s> and not <pad>, and its words have a space between them. Ġ is one of its letters.
OMNILINGUAL = ["<s>", "<pad>", "</s>", "<unk>", " ", *"abcdef|Ġ"]


def write_architecture(folder, architecture, **sizes):
    sizes = SIZES | sizes
    if architecture == "OmniASR":
        config = transformers.OmniASRCTCConfig(vocab_size=len(OMNILINGUAL), audio_config=sizes | CONVOLUTIONS)
        tokenizer = Tokenizer(models.BPE({name: n for n, name in enumerate(OMNILINGUAL)}, [], unk_token="<unk>"))
        tokenizer.normalizer, tokenizer.decoder = normalizers.Strip(), decoders.Fuse()
        tokenizer.pre_tokenizer = pre_tokenizers.Split(" ", "merged_with_next")
        parts = transformers.OmniASRFeatureExtractor(), for_ctc(tokenizer, bos_token="<s>", eos_token="</s>")
    elif architecture in ("Parakeet", "Lasr"):
        config = getattr(transformers, f"{architecture}CTCConfig")(
            vocab_size=len(PIECES), pad_token_id=0, encoder_config=sizes | {"subsampling_conv_channels": 8}
        )
        tokenizer = Tokenizer(models.Unigram([(piece, -1.0) for piece in PIECES], unk_id=1))
        tokenizer.pre_tokenizer, tokenizer.decoder = pre_tokenizers.Metaspace(), decoders.Metaspace()
        parts = getattr(transformers, f"{architecture}FeatureExtractor")(), for_ctc(tokenizer)
    elif architecture == "Wav2Vec2Bert":
        (write_ctc_model(folder) / "preprocessor_config.json").unlink()
        config = transformers.Wav2Vec2BertConfig(vocab_size=len(LETTERS), add_adapter=True, **sizes)
        parts = [transformers.SeamlessM4TFeatureExtractor()]
    else:
        layers = 13 if architecture.startswith("SEW") else 7
        return write_ctc_model(folder, architecture, **{"conv_dim": (8,) * layers} | sizes)
    return write_network(folder, config, *parts)


def write_network(folder, config, *parts):
    torch.manual_seed(0)
    network = transformers.AutoModelForCTC.from_config(config)
    for weights in network.parameters():  # As it is initialised, a conformer gives the same token in every frame.
        if weights.ndim > 1:
            torch.nn.init.kaiming_normal_(weights, nonlinearity="linear")
    for part in network, *parts:
        part.save_pretrained(folder)
    return folder


def for_ctc(tokenizer, **special):
    return transformers.ParakeetTokenizer(tokenizer_object=tokenizer, pad_token="<pad>", unk_token="<unk>", **special)


def write_with_tokenizer(folder, tokenizer, **config):
    config = transformers.Wav2Vec2Config(**{"vocab_size": len(tokenizer)} | SIZES | CONVOLUTIONS | config)
    return write_network(folder, config, transformers.Wav2Vec2FeatureExtractor(), tokenizer)


def words_of_transformers(folder, waveform, network=None):
    """Decode greedily. The special tokens are dropped only after the repeats, which they separate."""
    extractor, tokenizer = (
        kind.from_pretrained(folder) for kind in (transformers.AutoFeatureExtractor, transformers.AutoTokenizer)
    )
    network = network or transformers.AutoModelForCTC.from_pretrained(folder)
    inputs = extractor(waveform, sampling_rate=16000, return_tensors="pt")
    best = network.generate(**inputs) if network.can_generate() else network(**inputs).logits.argmax(dim=2)
    return tokenizer.decode(best[0].unique_consecutive(), skip_special_tokens=True, group_tokens=False).split()


def write_transducer(folder, kind="TDT", **sizes):
    """A Parakeet whose random joint network gives a mixture of blanks, tokens and durations."""
    tokenizer = Tokenizer(models.Unigram([(piece, -1.0) for piece in PIECES], unk_id=1))
    tokenizer.pre_tokenizer, tokenizer.decoder = pre_tokenizers.Metaspace(), decoders.Metaspace()
    encoder, blank = SIZES | {"subsampling_conv_channels": 8} | sizes, len(PIECES)
    config = getattr(transformers, f"Parakeet{kind}Config")(
        vocab_size=blank + 1, blank_token_id=blank, pad_token_id=0, decoder_hidden_size=24, encoder_config=encoder
    )
    torch.manual_seed(0)
    network = getattr(transformers, f"ParakeetFor{kind}")(config)
    for weights in network.parameters():
        if weights.ndim > 1:
            torch.nn.init.kaiming_normal_(weights, nonlinearity="linear")
    network.joint.head.bias.data[blank] = 1.2
    network.joint.head.bias.data[blank + 1 : blank + 2] = -1  # Few tokens have the duration 0.
    suppressed = list(range(blank + 1, network.joint.head.out_features))
    network.generation_config = transformers.GenerationConfig(
        decoder_start_token_id=blank, pad_token_id=0, suppress_tokens=suppressed or None
    )
    for part in network, transformers.ParakeetFeatureExtractor(), for_ctc(tokenizer):
        part.save_pretrained(folder)
    return folder
