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


def scores(frames, names=LETTERS, sure=0.9999, blank="<pad>"):
    """`frames` has a token for each frame, `_` for the blank, or `X/Y` for a frame that leans to X over Y."""
    probabilities = np.full((len(frames), len(names)), (1 - sure) / len(names))
    for row, frame in zip(probabilities, frames, strict=True):
        choices = [names.index(blank if name == "_" else name) for name in frame.split("/")]
        row[choices] = [sure] if len(choices) == 1 else [0.6 * sure, 0.4 * sure]
    return np.log(probabilities).astype(np.float32)


def write_whisper(folder, sentence=" Hello there, friend."):
    """A Whisper for English and French whose tokens are bytes. It is taught to write `sentence`, whatever it hears."""
    from tokenizers import pre_tokenizers

    vocabulary = [*sorted(pre_tokenizers.ByteLevel.alphabet()), ""]  # CTranslate2 knows a multilingual model by "".
    names = "endoftext startoftranscript en fr translate transcribe startoflm startofprev nospeech notimestamps"
    special = [f"<|{name}|>" for name in names.split()]
    ids = {name: number for number, name in enumerate(vocabulary + special)}
    tokenizer = transformers.WhisperTokenizer(vocab=ids, merges=[])
    tokenizer.add_special_tokens({"additional_special_tokens": special})
    end, start, english, french, _, transcribe, *_, no_timestamps = (ids[name] for name in special)
    sizes = {"layers": 1, "attention_heads": 1, "ffn_dim": 16}
    config = transformers.WhisperConfig(
        vocab_size=len(ids) + 1501,  # The timestamps come last.
        d_model=16,
        **{f"{part}_{name}": size for part in ("encoder", "decoder") for name, size in sizes.items()},
        **dict.fromkeys(["pad_token_id", "bos_token_id", "eos_token_id"], end),
        decoder_start_token_id=start,
        begin_suppress_tokens=[end],
    )
    torch.manual_seed(0)
    network = transformers.WhisperForConditionalGeneration(config)
    network.generation_config = transformers.GenerationConfig(
        lang_to_id={"<|en|>": english, "<|fr|>": french}, alignment_heads=[[0, 0]], suppress_tokens=[]
    )
    text = tokenizer.encode(sentence, add_special_tokens=False)
    tokens = torch.tensor([[start, english, transcribe, no_timestamps, *text, end]])
    optimizer = torch.optim.Adam(network.model.decoder.parameters(), 0.02)
    for _ in range(150):
        optimizer.zero_grad()
        logits = network(encoder_outputs=[torch.randn(1, 2, 16)], decoder_input_ids=tokens[:, :-1]).logits
        torch.nn.functional.cross_entropy(logits[0], tokens[0, 1:]).backward()
        optimizer.step()
    network.half().save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    transformers.WhisperFeatureExtractor().save_pretrained(folder)
    return folder
