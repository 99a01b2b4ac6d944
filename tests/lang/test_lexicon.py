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


@pytest.mark.parametrize(
    "text",
    [
        "read\tR\tIY\tD\nread\tR EH D\nviệt\tV IY T\n",
        "word,pronunciation\nread,R IY D\nread,R EH D\nviệt,V,IY,T\n",
        'read;"R IY D"\nread;R EH D;\n"việt";V IY T\n',
        "read\t1\t0.2\t1\t1\tR IY D\nread\t1.0\t0\t2\t1.1\tR EH D\nviệt\t1\t1\t1\t1\tV IY T\n",
        "read 1 0.2 1 1 R IY D\nread R EH D\nviệt 1 0 2 1 V IY T\n",
    ],
)
def test_delimiters_and_the_numbers_of_mfa_never_become_phones(tmp_path, text):
    assert read(tmp_path, text) == read(tmp_path, CLEAN)


@pytest.mark.parametrize("delimiter", "\t,;")
def test_a_word_of_a_table_may_hold_spaces(tmp_path, delimiter):
    lexicon = read(tmp_path, f"new york{delimiter}N UW Y AO R K\nnew{delimiter}N UW\n")
    assert {word: " ".join(entry[0].phones) for word, entry in lexicon.entries.items()} == {
        "new": "N UW",
        "new_york": "N UW Y AO R K",
    }


def test_phones_that_are_digits_stay_phones(tmp_path):
    lexicon = read(tmp_path, "eux 2\noeuf 9 f\n10th 1 0 t h\n1999s 1 9 9 9 s\n")
    assert {word: " ".join(entry[0].phones) for word, entry in lexicon.entries.items()} == {
        "eux": "2",
        "oeuf": "9 f",
        "10th": "1 0 t h",
        "1999s": "1 9 9 9 s",
    }


@pytest.mark.parametrize(
    "text",
    [
        "read\tVERB\tR IY D\nread\tVERB\tR EH D\nviệt\tPROPN\tV IY T\n",
        "word,part of speech,phones\nread,V,R IY D\nread,V,R EH D\nviệt,N,V IY T\n",
        "read\tR IY D\tVb.Präs\nread\tR EH D\tVb.Prät\nviệt\tV IY T\n",
        "read\t1.0\tv\tR IY D\nread\t1.0\tv\tR EH D\nviệt\t1.0\t\tV IY T\n",
        "read VB R IY D\nread VBD R EH D\nviệt FW V IY T\n",
        "read [verb] R IY D\nread [verb] R EH D\nviệt [noun] V IY T\n",
        "read R IY D (v.)\nread R EH D (v.)\nviệt V IY T (n.)\n",
        "read\t/R IY D/, /R EH D/\nviệt\t/V IY T/\n",
        "; a comment\nread  /R IY D/, /R EH D/\nviệt  /V IY T/\n",
        'read,verb,"[R IY D], [R EH D]"\nviệt,noun,[V IY T]\n',
    ],
)
def test_word_classes_and_slashes_never_become_phones(tmp_path, text):
    assert read(tmp_path, text) == read(tmp_path, CLEAN)


def test_ipa_without_spaces_is_split_into_phones(tmp_path):
    lexicon = read(tmp_path, "cheese\t/ˈt͡ʃiːz/, /ˈtʰiz/\nbon\t/bɔ̃/\na\t/ə/\nice cream\t/ˈaɪs ˌkɹim/\n")
    assert {word: [" ".join(each.phones) for each in entry] for word, entry in lexicon.entries.items()} == {
        "a": ["ə"],
        "bon": ["b ɔ̃"],
        "cheese": ["tʰ i z", "t͡ʃ iː z"],
        "ice_cream": ["a ɪ s k ɹ i m"],
    }


def test_phones_that_look_like_word_classes_stay(tmp_path):
    assert read(tmp_path, "no N OW\nvow V AW\n").phones == ["AW", "N", "OW", "V"]


def test_a_comma_may_be_a_word(tmp_path):
    assert set(read(tmp_path, ", SIL\n" + CLEAN).entries) == {",", "read", "việt"}
