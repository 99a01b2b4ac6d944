"""What counts as the same words in a score."""

import random

import pytest

from sstream.lang.normalizer import Normalizer
from sstream.lang.readings import Readings
from sstream.lang.text_settings import Verbatim
from sstream.steps.score import score_words

ENGLISH = Readings(Normalizer("en"))
NUMBERS = {
    "1990": "nineteen ninety | one thousand nine hundred and ninety | nineteen hundred ninety | one nine nine oh",
    "2005": "twenty oh five | two thousand and five | two thousand five | two double oh five | two zero zero five",
    "105": "a hundred and five | one hundred five | one oh five | hundred and five",
    "120,": "one twenty | a hundred twenty | one two zero",
    "1,500": "fifteen hundred | 1500 | a thousand five hundred | one thousand five hundred",
    "2019": "twenty nineteen | two thousand and nineteen",
    "105,020": "a hundred and five thousand and twenty | one hundred five thousand twenty",
    "1 million": "a million | one million | 1,000,000",
    "007": "double oh seven | zero zero seven",
    "555-0134": "five five five oh one three four | triple five zero one thirty four",
    "101st": "a hundred and first | one hundred first",
    "May 5, 1905": "may fifth nineteen oh five | may the fifth nineteen hundred and five | may five nineteen o five",
    "21 June": "the twenty first of june | twenty one june",
    "0.25": "point two five | nought point two five | zero point twenty five | .25",
    "-2.5%": "minus two and a half per cent | negative two point five percent",
    "$2.50": "two dollars and fifty cents | two fifty | two dollars fifty",
    "$1": "a dollar | one dollar",
    "£105": "a hundred and five pounds | 105 pounds",
    "$1.5 million": "one and a half million dollars | one point five million dollar",
    "4:00 4:30": "four half past four | four o'clock four thirty",
    "2 3/4": "two and three quarters | two three fourths",
    "1914-18": "nineteen fourteen to eighteen | nineteen fourteen eighteen",
    "A380": "a three eighty | a three hundred eighty",
}


def score(reference, hypothesis, readings=ENGLISH):
    found = score_words(readings.of_reference(reference.split()), readings.of_hypothesis(hypothesis.split()))
    assert bool(found.character_errors) == bool(found.substitutions + found.deletions + found.insertions)
    return found.words, found.substitutions, found.deletions, found.insertions


@pytest.mark.parametrize("written", NUMBERS)
def test_any_usual_reading_of_a_number_is_right_on_either_side(written):
    for spoken in NUMBERS[written].split(" | "):
        assert score(f"in {written} too", f"in {spoken} too")[1:] == (0, 0, 0), spoken
        assert score(f"in {spoken} too", f"in {written} too")[1:] == (0, 0, 0), spoken


@pytest.mark.parametrize(
    ("language", "written", "spoken"),
    [
        ("de", "1990 am 3. Mai", "neunzehnhundertneunzig am dritten mai"),
        ("fr", "21 1er 3,14", "vingt et une premier trois virgule quatorze"),
        ("fra", "21", "vingt et un"),
        ("ru", "2 книги", "две книги"),
        ("zh", "1990年", "一九九零年"),
        ("cmn-script_simplified", "105", "一百零五"),
    ],
)
def test_other_languages_have_genders_years_ordinals_and_digits(language, written, spoken):
    readings = Readings(Normalizer(language))
    assert score(written, spoken, readings)[1:] == score(spoken, written, readings)[1:] == (0, 0, 0)


def test_another_number_is_an_error():
    rng = random.Random(0)
    for _ in range(300):
        digits = rng.choices("0125", k=rng.randint(1, 4))
        one, other = (str(int("".join(rng.sample(digits, rng.randint(1, len(digits)))))) for _ in range(2))
        assert any(score(one, other)[1:]) == (one != other), (one, other)
    for written, spoken in ("15", "fifty"), ("5", "fifth"), ("$5", "five pounds"), ("2.05", "two point five"):
        assert any(score(written, spoken)[1:])
    assert score("1991", "nineteen ninety two") == (3, 1, 0, 0)


@pytest.mark.parametrize(
    ("reference", "hypothesis", "counts"),
    [
        ("it is { fine / all right } now", "it is all right now", (5, 0, 0, 0)),
        ("{going to/gonna} rain", "gonna rain", (2, 0, 0, 0)),
        ("{ and/or / either } { a / { b / c } d }", "and or c d", (4, 0, 0, 0)),
        ("yes { uh / @ } yes", "yes yes", (2, 0, 0, 0)),
        ("yes { uh / @ } yes", "yes um yes", (2, 0, 0, 1)),
        ("{ 1990 / then } {cough}", "nineteen hundred ninety", (3, 0, 0, 0)),
        ("well (uh) no", "well no", (3, 0, 0, 0)),
        ("well (uh) no", "well uh no", (3, 0, 0, 0)),
        ("well (uh) no", "well um no", (3, 1, 0, 0)),
        ("well (you know) no", "well no", (4, 0, 2, 0)),
        ("well no", "well (uh) no", (2, 0, 0, 1)),
        ("(%HESITATION) so (%HESITATION)", "um so", (3, 0, 0, 0)),
        ("the (music) (applause)", "the music", (2, 0, 0, 0)),
        ("it 's <unk> what we don 't know", "It's what we don't know.", (5, 0, 0, 0)),
        ("it's", "it 's", (1, 0, 0, 0)),
        ("a <UNK> b", "a <unk> b", (2, 0, 0, 0)),
        ("a <unk> b", "a c b", (2, 0, 0, 1)),
        ("a b", "a <unk> b", (2, 0, 0, 1)),
        ("", "thank you", (0, 0, 0, 2)),
        ("a { b / c", "a b c", (3, 0, 0, 0)),
    ],
)
def test_the_notation_of_references(reference, hypothesis, counts):
    assert score(reference, hypothesis) == counts


def test_the_notation_holds_without_normalisation():
    tokens = ["{", "A,", "/", "b", "}", "(uh)", "(noise)", "{lA", "5"]
    assert Verbatim(["(NOISE)"])(tokens) == ["A,", "uh", "(noise)", "{lA", "5"]
    assert score(" ".join(tokens), "b {lA 5", Readings(Verbatim())) == (5, 0, 0, 0)


@pytest.mark.parametrize("language", [None, "en", "de"])
def test_any_text_is_right_against_itself_and_against_its_training_words(language):
    fragments = [*"{}/@()[]'.,:-$%0159٣ ", " { ", " / ", " } ", " 's", "a", "b ", " may ", "st", "<unk>", " million"]
    readings, rng = Readings(Normalizer(language)), random.Random(0)
    for _ in range(500):
        text = "".join(rng.choices(fragments, k=rng.randrange(10)))
        assert score(text, text, readings)[1:] == (0, 0, 0), text
        assert score(text, " ".join(readings.normalize(text.split())), readings)[1:] == (0, 0, 0), text
