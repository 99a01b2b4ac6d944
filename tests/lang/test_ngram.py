import bz2
import lzma
import math
from itertools import product

import numpy as np
import pytest

from shard_tools.errors import InputError
from sstream.graphs.hclg import check_coverage
from sstream.lang.lexicon import Lexicon, Pronunciation
from sstream.lang.ngrams.arpa import format_arpa, read_arpa
from sstream.lang.ngrams.model import END_ID, START_ID, UNKNOWN_ID, build_model
from tests.support.enumeration import random_ngrams

ARPA = """Prose may come first, and may mention \\data\\ or look like
ngram 1=nr
\\data\\
ngram 1=5
ngram 2=2

\\1-grams:
-99 <s> -0.5
-1 </s>
-2 <UNK>
-0.5 yes -0.25
-0.7 no

\\2-grams:
-0.1 <s> yes
-0.2 yes </s>
\\end\\
"""


def slow_cost(tables, sentence):
    scores = {
        tuple(gram): (p, b) for table in tables for gram, p, b in zip(table.words.tolist(), *table[1:], strict=True)
    }

    def logprob(history, word):
        if (*history, word) in scores:
            return scores[*history, word][0]
        return scores.get(history, (0, 0))[1] + logprob(history[1:], word)

    words = (START_ID, *sentence, END_ID)
    return -sum(logprob(words[max(n - len(tables) + 1, 0) : n], words[n]) for n in range(1, len(words)))


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("seed", range(4))
def test_the_automaton_backs_off_as_the_definition_does(seed, order, tmp_path):
    words, tables = random_ngrams(np.random.default_rng(seed), ["a", "b", "c"], order)
    (tmp_path / "lm").write_text("".join(format_arpa(words, tables)))
    for lm in build_model(words, tables), read_arpa(tmp_path / "lm"):
        for sentence in [(), *product(range(2, 6), repeat=4)]:
            assert lm.sentence_cost(sentence) == pytest.approx(slow_cost(tables, sentence), abs=1e-3)


def test_an_untidy_file_is_read_and_its_mismatch_is_reported(tmp_path):
    (tmp_path / "lm").write_text(ARPA)
    lm = read_arpa(tmp_path / "lm")
    assert lm.sentence_cost(lm.ids(["YES", "no"])) == pytest.approx((0.1 + 0.25 + 0.7 + 1) * math.log(10))
    assert lm.ids(["maybe"]).tolist() == [UNKNOWN_ID]
    lexicon = Lexicon({word: (Pronunciation(("A",)),) for word in ("MAYBE", "YES")})
    assert check_coverage(lexicon, lm) == (["YES"], ["MAYBE"], ["no"])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-0.7 no", "no -0.7", "line 12: expected a log-probability"),
        ("-0.7 no", "nan no", "line 12: expected a log-probability"),
        ("\\end\\\n", "", "cut short"),
        ("-0.1 <s> yes\n", "", "promises 2 2-grams, but there are 1"),
        ("ngram 2=2", "ngram 2=99999999999999", "past the limit"),
        ("\n\\data\\\n", "\n", "not an ARPA"),
        ("-1 </s>", "-1 stop", "no unigram </s>"),
    ],
)
def test_faults_are_named(tmp_path, old, new, message):
    (tmp_path / "lm").write_text(ARPA.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_arpa(tmp_path / "lm")


@pytest.mark.parametrize("word", ["10\xa0000", "東\u3000京", "\u3000", "oui\xa0"])
@pytest.mark.parametrize("compress", [bytes, bz2.compress, lzma.compress])
def test_words_may_hold_unusual_spaces_in_any_compression(tmp_path, word, compress):
    (tmp_path / "clean").write_text(ARPA)
    (tmp_path / "lm").write_bytes(compress(ARPA.replace("yes", word).encode()))
    clean, lm = read_arpa(tmp_path / "clean"), read_arpa(tmp_path / "lm")
    assert list(lm.words) == [word if other == "yes" else other for other in clean.words]
    assert lm.sentence_cost([list(lm.words).index(word)]) == pytest.approx(0.3 * math.log(10))
