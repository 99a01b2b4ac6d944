"""The text normalizer, on worked examples in many scripts and on random text."""

import pickle
import random
import unicodedata

import pytest
from unicode_rbnf import RbnfEngine

from sstream.lang import normalizer
from sstream.lang.normalizer import Normalizer
from sstream.lang.scripts import is_unspaced

CASES = {
    None: [
        ("“Hello,” she said—twice/thrice…", "hello she said twice thrice"),
        ("Don’t ‘quote’ the dogs' xʼy", "don't quote the dogs x'y"),
        ("Straße ΟΔΟΣ Vie\u0323\u0302t Ọ̀rọ̀ col·lecció", "straße οδος việt ọ̀rọ̀ col·lecció"),
        ("नमस्ते, दुनिया। น้ำ ที่นี่ مَرْحَبًا، بك؟", "नमस्ते दुनिया น้ ำ ที่ นี่ مَرْحَبًا بك"),
        ("می\u200cروم\u200c. അവന്\u200d soft\xadly ❤️", "می\u200cروم അവന്\u200d softly"),
        ("你好，世界。【音乐】（笑）", "你 好 世 界"),
        ("a [noise] <laugh> [door slams], b (upbeat music) *laughs* ♪ c[cough]d", "a b c d"),
        ("(I love music) (see [noise] below) (frankly speaking)", "i love music see below frankly speaking"),
        ("(music is great) (laughs softly)", "music is great"),
        ("a [b c [noise] d (e <f", "a b c d e f"),
        ("a < b and c > d", "a b and c d"),
        ("<unk> <UNK>, a<unk>b", "<unk> <unk> a <unk> b"),
        ("{ going to / gonna } {rain/pour} { @ / uh } (um) (%HESITATION) {cough}", "going to rain um"),
        (
            "it 's we ’re, don 't do n't o 'clock get 'em the 's' in 't huis om 's avonds",
            "it's we're don't don't o'clock get em the s in t huis om s avonds",
        ),
        ("Mr. 3.5, 1,000 B12 ٣", "mr 3.5 1,000 b12 ٣"),
    ],
    "en-US": [
        ("0 21 1,234", "zero twenty one one thousand two hundred thirty four"),
        ("3.14 .5 -2 007 1.2.3", "three point one four point five minus two zero zero seven one point two point three"),
        ("21st 1845, 1905 2005", "twenty first eighteen forty five nineteen oh five two thousand five"),
        ("1960s '80s 1900's", "nineteen sixties eighties nineteen hundreds"),
        ("...1914-1918", "nineteen fourteen nineteen eighteen"),
        ("3:30 3:05pm 4:00", "three thirty three oh five pm four o'clock"),
        ("$1 $2.50 £0.01 5€", "one dollar two dollars fifty cents one penny five euros"),
        ("$1.5 million. 5% R&D", "one point five million dollars five percent r and d"),
        ("B12's COVID-19 Mr. Mrs. Dr. OK", "b twelve's covid nineteen mister missus doctor okay"),
    ],
    "de": [("1.000 3,5 21 Dr.", "eintausend drei komma fünf einundzwanzig dr")],
    "fr": [("10 000 et 2\u202f000, 2,5", "dix mille et deux mille deux virgule cinq")],
    "es-MX": [("2,000", "dos mil")],
    "tr": [("ISPARTA İzmir 5'te", "ısparta izmir beş'te")],
    "zh": [("我有105个，3.5", " ".join("我有一百零五个三点五"))],
    "hi": [("२१ 1,00,000", "इक्कीस एक लाख")],
    "th": [("๒๑", "ยี่ สิ บ เ อ็ ด")],
    "fa": [("۲۱", "بیست و یک")],
    "yo": [("Ọdún 1960", "ọdún 1960")],
}
VOCABULARY = ["A.M.", "'em", "x-ray", "[noise]", "7", "TWENTY", "door", "music", "Polish", "polish", "Dr", "(a"]
FRAGMENTS = [
    *"aIİıßΣ'’ʼ-.,:[]<>()*$%&♪·_017٣五½ \u0301\u0307\u200c\u200d\u200b\xad\ufe0f",
    *["<unk>", "Mr", "music", "000", "1845", "st", "s", "l", "million", "कि", "น้ำ", " ", " ", " ", *VOCABULARY],
]


@pytest.mark.parametrize(("language", "text", "spoken"), [(key, *case) for key in CASES for case in CASES[key]])
def test_written_text_becomes_spoken_words(language, text, spoken):
    assert Normalizer(language)(text.split()) == spoken.split()


@pytest.mark.parametrize(
    ("text", "spoken"),
    [
        ("a.m., “’Em” X-Ray! 7.", "A.M. 'em x-ray 7"),
        ("[NOISE]. [door] [door slams] (music) (door)", "[noise] door"),
        ("21 7% Dr. Polish POLISH", "TWENTY one seven percent Dr Polish polish"),
    ],
)
def test_vocabulary_words_are_kept_whole(text, spoken):
    assert Normalizer("en", VOCABULARY)(text.split()) == spoken.split()


def test_origins_are_the_indices_of_tokens():
    words = Normalizer("en").with_origins(["[door", "slams]", "21", "-", "cats"])
    assert words == [("twenty", 2), ("one", 2), ("cats", 4)]


def test_a_very_long_number_is_read_digit_by_digit():
    assert Normalizer("en")(["9" * 20_000]) == ["nine"] * 20_000


@pytest.mark.parametrize("language", RbnfEngine.get_supported_languages())
def test_every_language_of_the_library_leaves_no_digits(language):
    normalize = Normalizer(language)
    words = normalize(["0", "21", "2,5", "2.5", "1845", "2000000", "9" * 15])
    assert words and not any(map(str.isdecimal, "".join(words)))
    assert normalize(words) == words


@pytest.mark.parametrize("vocabulary", [(), VOCABULARY])
@pytest.mark.parametrize("language", [None, "en", "tr", "zh"])
def test_random_text_is_stable_and_in_order(language, vocabulary):
    normalize, rng = Normalizer(language, vocabulary), random.Random(0)
    for _ in range(1500):
        tokens = "".join(rng.choices(FRAGMENTS, k=rng.randrange(12))).split()
        words, pairs = normalize(tokens), normalize.with_origins(tokens)
        assert normalize(words) == words == " ".join(words).split(), tokens
        assert [word for word, _ in pairs] == words
        assert pairs == sorted(pairs, key=lambda pair: pair[1])


def test_marks_inside_words_are_kept():
    normalize, rng = Normalizer(), random.Random(0)
    for _ in range(500):
        word = "".join(rng.choice("aeकนب") + rng.choice("\u0300\u0323\u093f\u094d\u0e49\u064e") for _ in range(4))
        assert "".join(words := normalize([f"«{word}»,"])) == unicodedata.normalize("NFC", word)
        assert len(words) == 1 or is_unspaced(word)


def test_the_cache_is_bounded(monkeypatch):
    monkeypatch.setattr(normalizer, "_MAX_CACHED_TOKENS", 10)
    normalize, tokens = Normalizer(), [f"w{index}" for index in range(100)]
    assert normalize(tokens) == tokens
    assert len(normalize._cache) <= 10


def test_a_normalizer_can_be_pickled():
    assert pickle.loads(pickle.dumps(Normalizer("en")))(["2nd"]) == ["second"]
