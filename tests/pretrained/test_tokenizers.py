"""Each kind of tokeniser gives whole words: greedily, through a graph, and as the targets of fine-tuning."""

import json

import numpy as np
import pytest
import safetensors.torch
import transformers
from tokenizers import Tokenizer, decoders, models, normalizers, pre_tokenizers, trainers

import sstream
from sstream import InputError
from sstream.features.augment import AugmentSettings
from sstream.lang.tokens import join_tokens, token_name, token_text
from sstream.models.folder import read_model
from sstream.pretrained.ctc import CtcModel
from sstream.pretrained.files import open_model, open_student
from sstream.recognisers.ctc import CtcGreedy, CtcSearch
from sstream.runner.runtime import Runtime
from sstream.train.ctc import CtcObjective
from sstream.train.finetuning import FinetuneSettings
from tests.support.architectures import OMNILINGUAL, for_ctc, write_architecture, write_with_tokenizer
from tests.support.pretrained import PIECES, scores

TEXT = "bed café नम fee deaf"
SPECIAL = ["<pad>", "<unk>"]


def with_vocabulary(folder, names, kind=transformers.Wav2Vec2CTCTokenizer, **settings):
    (folder / "vocab.json").write_text(json.dumps({name: number for number, name in enumerate(names)}))
    return kind(str(folder / "vocab.json"), **settings)


def byte_level(add_prefix_space, size=270):
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer, tokenizer.decoder = pre_tokenizers.ByteLevel(add_prefix_space), decoders.ByteLevel()
    alphabet = pre_tokenizers.ByteLevel.alphabet()
    tokenizer.train_from_iterator(
        [TEXT], trainers.BpeTrainer(vocab_size=size, special_tokens=SPECIAL, initial_alphabet=alphabet)
    )
    return for_ctc(tokenizer)


def byte_fallback():
    names = [*PIECES, *(f"<0x{byte:02X}>" for byte in range(256))]
    tokenizer = Tokenizer(models.Unigram([(name, -1.0) for name in names], unk_id=1, byte_fallback=True))
    tokenizer.pre_tokenizer = pre_tokenizers.Metaspace()
    return for_ctc(tokenizer)


def trained(model, trainer, pre_tokenizer, **settings):
    tokenizer = Tokenizer(model)
    tokenizer.normalizer, tokenizer.pre_tokenizer = normalizers.Strip(), pre_tokenizer
    tokenizer.train_from_iterator([TEXT], trainer(vocab_size=24, special_tokens=SPECIAL, **settings))
    return for_ctc(tokenizer)


KINDS = {
    "byte-level": lambda: byte_level(False),
    "byte-level with a first space": lambda: byte_level(True),
    "bytes alone": lambda: byte_level(False, 258),
    "byte fallback": byte_fallback,
    "WordPiece": lambda: trained(
        models.WordPiece(unk_token="<unk>"), trainers.WordPieceTrainer, pre_tokenizers.Whitespace()
    ),
    "plain spaces": lambda: trained(models.BPE(), trainers.BpeTrainer, pre_tokenizers.Split(" ", "merged_with_next")),
}


def recognisers(folder, text):
    (folder.parent / "text").write_text(f"{text}\n" * 5)
    sstream.import_hf(folder, folder.parent / "graph", lm_text=folder.parent / "text")
    return CtcGreedy(open_model(folder)), CtcSearch(read_model(folder.parent / "graph"))


def saying(tokens, count, blank=0, sure=1 - 1e-12):
    """Scores in which each token lasts two frames, and is followed by a blank."""
    frames = [str(each) for token in tokens for each in (token, token, blank)]
    return scores([str(blank), *frames], list(map(str, range(count))), sure)


@pytest.mark.parametrize("kind", KINDS)
def test_subwords_and_bytes_give_whole_words(kind, tmp_path):
    tokenizer = KINDS[kind]()
    folder = write_with_tokenizer(tmp_path / "model", tokenizer)
    greedy, search = recognisers(folder, TEXT)
    # The second text has words that the language model lacks, at its start and later.
    for text in TEXT, "मé bed déaf न":
        logprobs = saying(tokens := tokenizer.encode(text, add_special_tokens=False), len(tokenizer))
        assert greedy.row(logprobs)["words"] == text.split()
        row = search.row(logprobs)
        assert row["words"] == text.split()
        assert search.model.hmm.transitions.pdf[row["alignment"]].tolist() == logprobs.argmax(axis=1).tolist()
        assert targets(folder, text) == tokens


def targets(folder, text):
    """Return the tokens that fine-tuning teaches for a transcript."""
    import torch

    objective = CtcObjective(
        open_student(folder, None), FinetuneSettings(rank=1), AugmentSettings(), torch.device("cpu")
    )
    ones, unused = (
        torch.ones(1, len(text.split())),
        dict.fromkeys(["ids", "texts", "features", "lengths", "weights", "starts", "sources"]),
    )
    batch = sstream.Batch(words=[text.split()], word_starts=ones, word_ends=ones, word_weights=ones, **unused)
    arcs = list(objective._word_arcs(batch, 0))
    return [token for arc in arcs[: 2 * len(text.split()) - 1] for token in arc.tokens]


def test_a_broken_character_has_no_confidence(tmp_path):
    tokenizer = byte_level(False, 258)
    greedy = CtcGreedy(open_model(write_with_tokenizer(tmp_path / "model", tokenizer)))
    row = greedy.row(saying(tokenizer.encode("bed café")[:-1], len(tokenizer)))
    assert (row["words"], row["word_confidences"].round(3).tolist()) == (["bed", "caf\ufffd"], [1, 0])


def test_a_tokens_name_tells_its_bytes_and_differs_from_every_other():
    rng = np.random.default_rng(0)
    parts = [b" ", b"a", b"SIL", b"\xc3", b"\xa9", "Ġ".encode(), "▁".encode(), b"<0x41>"]
    texts = {b"".join(parts[n] for n in rng.integers(len(parts), size=rng.integers(1, 4))) for _ in range(2000)}
    names = {text: token_name(text, text.decode("latin-1")) for text in texts}
    assert all(token_text(name) == text for text, name in names.items()) and "SIL" not in names.values()
    assert join_tokens(["Ġca", "f", "<0xC3>", "<0xA9>"]) == "café"


def omnilingual_as_wav2vec2(folder, pad_token):
    """Such conversions name a separator that the vocabulary lacks."""
    tokenizer = with_vocabulary(folder.parent, OMNILINGUAL, pad_token=pad_token, word_delimiter_token="▁")
    write_with_tokenizer(folder, tokenizer, vocab_size=len(OMNILINGUAL), pad_token_id=OMNILINGUAL.index(pad_token))
    weights = safetensors.torch.load_file(folder / "model.safetensors")
    weights["lm_head.bias"][0] = 100  # As a trained model does, it gives its blank for silence.
    safetensors.torch.save_file(weights, folder / "model.safetensors")
    return folder


@pytest.mark.parametrize("pad_token", [None, "<s>", "<pad>"])
def test_the_blank_and_the_space_of_omnilingual_asr_are_found(pad_token, tmp_path):
    folder = tmp_path / "model"
    omnilingual_as_wav2vec2(folder, pad_token) if pad_token else write_architecture(folder, "OmniASR")
    text = "fee aĠb dab"
    tokens = [OMNILINGUAL.index(letter) for letter in text]
    greedy, search = recognisers(folder, "fee bed cad")
    assert greedy.row(saying(tokens, len(OMNILINGUAL)))["words"] == text.split()
    row = search.row(logprobs := saying(tokens, len(OMNILINGUAL)))
    assert row["words"] == text.lower().split()
    assert search.model.hmm.transitions.pdf[row["alignment"]].tolist() == logprobs.argmax(axis=1).tolist()
    assert targets(folder, "fee dab") == [OMNILINGUAL.index(letter) for letter in "fee dab"]


def test_new_letters_leave_the_blank_and_the_space_as_they_were(tmp_path):
    from shard_tools.storage import locate
    from sstream.pretrained.letters import add_letters

    model = open_model(omnilingual_as_wav2vec2(tmp_path / "model", "<s>"))
    tokens = CtcModel(add_letters(locate(tmp_path / "more"), model, ["a", "é"]), Runtime("cpu")).tokens
    assert (tokens.blank, tokens.separator, tokens.names[-1], len(tokens.names)) == (0, 4, "é", len(OMNILINGUAL) + 1)


def test_the_tokenisers_padding_is_the_blank_if_the_configuration_names_a_letter(tmp_path):
    tokenizer = with_vocabulary(tmp_path, [*"ab|", "[UNK]", "[PAD]"], pad_token="[PAD]", unk_token="[UNK]")
    folder = write_with_tokenizer(tmp_path / "model", tokenizer, pad_token_id=0)
    assert CtcGreedy(open_model(folder)).row(saying([0, 1, 1, 2, 0], 7, blank=4))["words"] == ["abb", "a"]


def test_subwords_in_a_plain_vocabulary_get_their_marks(tmp_path):
    folder = write_with_tokenizer(tmp_path / "model", with_vocabulary(tmp_path, PIECES), vocab_size=len(PIECES))
    assert CtcModel(open_model(folder), Runtime("cpu")).spell("bed") == ("▁b", "ed")


@pytest.mark.parametrize("separator", [None, "|"])
def test_a_model_of_phonemes_needs_a_lexicon_to_give_words(separator, tone_data, tmp_path):
    names = [*SPECIAL, "b", "eɪ", "d", "f", "|"]
    tokenizer = with_vocabulary(
        tmp_path, names, transformers.Wav2Vec2PhonemeCTCTokenizer, word_delimiter_token=separator
    )
    folder, lm = write_with_tokenizer(tmp_path / "model", tokenizer), tone_data / "lm.arpa"
    tokens = [names.index(name) for name in f"b eɪ d {separator or ''} f eɪ".split()]
    logprobs = saying(tokens, len(tokenizer))
    assert CtcGreedy(open_model(folder)).row(logprobs)["words"] == tokenizer.decode(tokens).split()

    (lexicon := tmp_path / "lexicon").write_text("bed b eɪ d\nfee f eɪ\n")
    sstream.import_hf(folder, tmp_path / "graph", lm=lm, lexicon=lexicon)
    search = CtcSearch(read_model(tmp_path / "graph"))
    assert search.row(logprobs)["words"] == ["bed", "fee"]
    assert search.row(saying(tokens[1:], len(tokenizer), sure=0.9999))["words"] == [
        "bed",
        "fee",
    ]  # No phoneme is a word.
    with pytest.raises(InputError, match=r"writes phonemes, so it cannot spell .*--lexicon"):
        sstream.import_hf(folder, tmp_path / "without", lm=lm)
    with pytest.raises(InputError, match="phones that the model lacks: A, B"):
        sstream.import_hf(folder, tmp_path / "other", lm=lm, lexicon=tone_data / "lexicon.txt")
    with pytest.raises(InputError, match="cannot be fine-tuned, since it writes phonemes"):
        open_student(folder, None)


def test_a_tokeniser_that_cannot_be_read_rightly_is_refused(tmp_path):
    tokenizer = trained(models.BPE(), trainers.BpeTrainer, pre_tokenizers.Whitespace(), end_of_word_suffix="</w>")
    with pytest.raises(InputError, match="marks the ends of words"):
        CtcModel(open_model(write_with_tokenizer(tmp_path / "suffixes", tokenizer)), Runtime("cpu"))
    with pytest.raises(InputError, match="knows under half of its 99 outputs"):
        CtcModel(
            open_model(write_with_tokenizer(tmp_path / "another", with_vocabulary(tmp_path, PIECES), vocab_size=99)),
            Runtime("cpu"),
        )
