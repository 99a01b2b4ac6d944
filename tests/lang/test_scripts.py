"""Letters as phones, and words, in many scripts."""

import random

import pytest

from sstream.lang.alphabet import MAX_LETTERS, Alphabet, letters_of
from sstream.lang.normalizer import Normalizer
from sstream.lang.scripts import join_words, split_unspaced
from sstream.lang.subwords import Subwords, join_pieces
from sstream.steps.score import count_errors

WORDS = {
    "Yoruba": ("ọ̀rẹ́", ["ọ̀", "r", "ẹ́"]),
    "Hindi": ("हिन्दी", ["ह", "ि", "न्", "द", "ी"]),
    "Persian": ("می\u200cروم", ["م", "ی", "ر", "و", "م"]),
    "Hebrew": ("שלום", ["ש", "ל", "ו", "ם"]),
    "Thai": ("น้ำ", ["น้", "ำ"]),
    "Korean": ("한", ["\u1112", "\u1161", "\u11ab"]),
    "Amharic": ("ሰላም", ["s", "e", "l", "a", "m"]),
    "Chinese": ("中", ["z", "h", "o", "n", "g"]),
    "Japanese": ("すし", ["s", "u", "s", "h", "i"]),
}


@pytest.mark.parametrize("language", WORDS)
def test_marks_stay_with_their_letters_and_syllables_are_romanised(language):
    word, phones = WORDS[language]
    assert list(Alphabet.learn({word: 100}).spell(word)) == phones


def test_a_rare_accent_shares_the_phone_of_its_letter():
    alphabet = Alphabet.learn({"cafe": 100, "café": 2, "ñu": 50})
    assert alphabet.letters == set("cafeñu")
    assert alphabet.spell("CAFÉ") == tuple("cafe")
    assert alphabet.spell("dog") == alphabet.spell("<unk>") == ()


@pytest.mark.parametrize("first", [0x4E00, 0x13000])
def test_thousands_of_characters_need_few_phones(first):
    words = {chr(first + n): 30 for n in range(1000)}
    alphabet = Alphabet.learn(words)
    assert len(alphabet.letters) <= MAX_LETTERS + 36
    assert sum(bool(alphabet.spell(word)) for word in words) > 980


@pytest.mark.parametrize(
    ("text", "vocabulary", "words"),
    [
        ("我用GPU训练。", [], ["我", "用", "gpu", "训", "练"]),
        ("我用GPU训练。", ["训练"], ["我", "用", "gpu", "训练"]),
        ("コーヒーを飲む", [], ["コー", "ヒー", "を", "飲", "む"]),
        ("กินน้ำ", [], ["กิ", "น", "น้", "ำ"]),
        ("한국 말", [], ["한국", "말"]),
    ],
)
def test_text_without_spaces_is_split_into_known_words_and_characters(text, vocabulary, words):
    normalize = Normalizer(vocabulary=vocabulary)
    assert normalize(text.split()) == normalize(words) == words


def test_unspaced_text_is_written_without_spaces_and_scored_by_characters():
    assert join_words(split_unspaced("我们，好。")) == "我们，好。"
    assert join_words(["我", "用", "GPU", "and", "训练"]) == "我用 GPU and 训练"
    assert count_errors(["训练", "模型"], ["训", "练模", "形"]) == (1, 0, 0)


@pytest.mark.parametrize("seed", range(5))
def test_subwords_join_into_the_word_and_keep_its_phones(seed):
    rng, letters = random.Random(seed), ["a", "n", "ε", "ẹ́", "ẹ", "न्", "द", "ी", "n'", "ی\u200c"]
    words = ["".join(rng.choices(letters, k=rng.randint(1, 6))) for _ in range(300)]
    counts = dict.fromkeys(words[:200], 5)
    subwords = Subwords.train(counts, rng.choice([0, 20, 200]), alphabet := Alphabet.learn(counts))
    for word in words:
        pieces = subwords.split(word)
        assert join_pieces(pieces) == [word] and all(map(letters_of, pieces))
        assert tuple(phone for piece in pieces for phone in alphabet.spell(piece)) == alphabet.spell(word)
