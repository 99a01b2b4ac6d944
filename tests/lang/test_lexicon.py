import pytest

from shard_tools.errors import InputError
from sstream.lang.lexicon import GARBAGE, read_lexicon

CLEAN = "read R IY D\nread R EH D\nviệt V IY T\n"


def read(tmp_path, text):
    (tmp_path / "lexicon").write_text(text)
    return read_lexicon(tmp_path / "lexicon")


@pytest.mark.parametrize(
    "text",
    [
        ";;; a comment\n# another\nread  R IY1 D\nread(2)  R EH1 D # past\nviệt V IY2 T\n",
        "việt\t1.0\tV IY T\nread\t1\tR EH D\nread\t1,0\tR IY D\n",
        "read 1.0 0.2 1.1 0.9 R IY D\nread R EH D\nread R EH D\nvie\u0323\u0302t V IY T\n<UNK> SPN\n",
    ],
)
def test_other_spellings_give_the_same_lexicon(tmp_path, text):
    assert read(tmp_path, text) == read(tmp_path, CLEAN)


def test_probabilities_and_tone_digits_are_kept(tmp_path):
    lexicon = read(tmp_path, "ma 0.25 m a1\nma 1.0 m a3\n")
    assert lexicon.entries["ma"] == ((("m", "a1"), 0.25), (("m", "a3"), 1.0))


def test_case_matters_only_where_the_lexicon_says_so(tmp_path):
    lexicon = read(tmp_path, "us AH S\nUS Y UW EH S\nwe W IY\n")
    assert [lexicon.spellings.find(word) for word in ("us", "US", "Us", "WE")] == ["us", "US", None, "we"]
    assert lexicon.spellings.cased == ["us"]
    assert lexicon.pronounce("they")[0].phones == (GARBAGE,)


@pytest.mark.parametrize(
    ("text", "message"),
    [("a AH\nb\n", "line 2: 'b' has no phones"), ("a 1.5 AH\n", "line 1: the probability"), ("", "no pronunciations")],
)
def test_faults_are_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
