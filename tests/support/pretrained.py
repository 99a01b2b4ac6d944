"""Small CTC models with random weights, and scores that spell what a test wants."""

import json

import numpy as np
import soundfile
import torch
import transformers

from tests.support import tones

LETTERS = ["<pad>", "<s>", "</s>", "<unk>", "|", *"ABCDEF'"]
PIECES = ["<pad>", "<unk>", "▁", "▁a", "▁c", "▁fe", "▁b", "▁d", "a", "b", "c", "d", "e", "f", "ed"]
SIZES = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
CONVOLUTIONS = {"conv_dim": (8,) * 7, "num_conv_pos_embeddings": 8, "num_conv_pos_embedding_groups": 2}


def write_ctc_model(folder, architecture="Wav2Vec2", head="ForCTC", vocabulary=None, **config):
    folder.mkdir(parents=True)
    (folder / "vocab.json").write_text(json.dumps(vocabulary or {name: n for n, name in enumerate(LETTERS)}))
    language = {"target_lang": next(iter(vocabulary))} if vocabulary else {}
    transformers.Wav2Vec2CTCTokenizer(str(folder / "vocab.json"), **language).save_pretrained(folder)
    transformers.Wav2Vec2FeatureExtractor().save_pretrained(folder)
    torch.manual_seed(0)
    settings = getattr(transformers, f"{architecture}Config")(vocab_size=len(LETTERS), **SIZES | CONVOLUTIONS | config)
    network = getattr(transformers, architecture + head)(settings)
    if head == "ForCTC":
        network.lm_head.weight.data *= 60  # so that it is sure of its tokens, as a trained model is
    network.save_pretrained(folder)
    return folder


def write_subword_model(folder):
    """A model whose tokens are SentencePiece subwords."""
    from tokenizers import Tokenizer, models, pre_tokenizers

    tokenizer = Tokenizer(models.Unigram([(piece, -1.0) for piece in PIECES], unk_id=1))
    tokenizer.pre_tokenizer = pre_tokenizers.Metaspace()
    write_ctc_model(folder)
    for name in "vocab.json", "tokenizer_config.json", "added_tokens.json":
        (folder / name).unlink(missing_ok=True)
    fast = transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer, pad_token="<pad>", unk_token="<unk>")
    fast.save_pretrained(folder)
    config = transformers.Wav2Vec2Config(vocab_size=len(PIECES), **SIZES, **CONVOLUTIONS)
    transformers.Wav2Vec2ForCTC(config).save_pretrained(folder)
    return folder


def write_directory(folder, utterances):
    """Write a Kaldi data directory of audio at 16 kHz."""
    folder = tones.write_directory(folder, utterances)
    for number, (_, _, samples) in enumerate(utterances.values()):
        soundfile.write(folder / f"{number}.wav", samples, 16000)
    return folder


def scores(frames, names=LETTERS, sure=0.9999):
    """`frames` has a token for each frame, `_` for the blank, or `X/Y` for a frame that leans to X over Y."""
    probabilities = np.full((len(frames), len(names)), (1 - sure) / len(names))
    for row, frame in zip(probabilities, frames, strict=True):
        choices = [names.index("<pad>" if name == "_" else name) for name in frame.split("/")]
        row[choices] = [sure] if len(choices) == 1 else [0.6 * sure, 0.4 * sure]
    return np.log(probabilities).astype(np.float32)
