import pytest

from sstream.lang.sentences import read_sentences
from sstream.lang.text_settings import TextSettings

SENTENCES = ["good day", "to you", "good day"]


def read(tmp_path, lines):
    (tmp_path / "text").write_text("\n".join(lines))
    return [" ".join(words) for words in read_sentences([tmp_path / "text"], None, TextSettings(normalize=False), None)]


@pytest.mark.parametrize("form", ["an40{n}-fcaw-b {text}", "19-198-000{n} {text}", "{n}\t{text}", "{text} (s1_{n})"])
def test_utterance_ids_are_not_words(tmp_path, form):
    assert read(tmp_path, [form.format(n=n, text=text) for n, text in enumerate(SENTENCES)]) == SENTENCES


@pytest.mark.parametrize(
    "lines",
    [
        ["1990 was good", "so was 1991", "B52 is a band"],
        ["1st place", "2nd place", "3rd place"],
        ["4 men", "4 women", "4 children"],
        ["1990 was good"],
        ["R2D2", "C3PO", "BB8"],
    ],
)
def test_words_with_digits_are_no_ids(tmp_path, lines):
    assert read(tmp_path, lines) == lines
