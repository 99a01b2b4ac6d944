"""Scores of packed references, and the languages that `info` shows."""

import json

import pyarrow as pa
import pytest

import sstream
from shard_tools.errors import InputError
from sstream.cli.corpora import info
from sstream.steps.score import utterance_errors
from tests.support.sources import wav, write


def packed(tmp_path, lines, **options):
    """Each line is a speaker and a text, and lasts one second."""
    stm = "".join(f"talk 1 {who} {n} {n + 1} <o,f0,male> {text}\n" for n, (who, text) in enumerate(lines))
    source = write(tmp_path / "data", {"talk.wav": wav(len(lines)), "talk.stm": stm})
    return sstream.pack(source, tmp_path / "corpus", **options)


def with_words(corpus, tmp_path, texts):
    lines = (
        f"talk 1 {n + at / 10} 0.1 {word} 1\n" for n, text in enumerate(texts) for at, word in enumerate(text.split())
    )
    (tmp_path / "ctm").write_text("".join(lines))
    return sstream.import_ctm(corpus, tmp_path / "ctm", layer="words")


def test_an_stm_is_scored_with_its_notation_and_its_empty_references(tmp_path):
    references = [
        ("ann", "it 's { fine / all right } (uh) <unk> in nineteen ninety"),
        ("ann", ""),
        ("ann", "<sil> the(2) end (talk-2.00-3.00-F0_M-S1)"),
        ("ann", "IGNORE_TIME_SEGMENT_IN_SCORING"),
        ("excluded_region", ""),
        ("inter_segment_gap", ""),
    ]
    corpus = packed(tmp_path, references)
    assert [each.text for each in corpus][1:] == ["", "<sil> the end", ""]
    layer = with_words(corpus, tmp_path, ["It's all right in 1990.", "thank you", "the end", "no", "no", "bye"])
    score = sstream.score(corpus, layer="words", language="en")
    assert (score.words, score.substitutions, score.deletions, score.insertions) == (9, 0, 0, 3)
    assert score.character_errors == len("thank you") + len("bye")
    assert utterance_errors(layer)[1:].tolist() == [[0, 0, 0, 2], [2, 0, 0, 0], [0, 0, 0, 1]]


def test_only_empty_references_give_no_rate_but_the_count_of_insertions(tmp_path):
    corpus = packed(tmp_path, [("ann", "")])
    with_words(corpus, tmp_path, ["thank you"])
    with pytest.raises(InputError, match=r"no error rate\. The layer has 2 words"):
        sstream.score(corpus, layer="words")


def test_info_shows_the_languages_of_the_layers_that_have_them(tmp_path, capsys):
    corpus = packed(tmp_path, [("ann", "a")] * 6, shard_size=2)
    with_words(corpus, tmp_path, ["a"])
    for name in "heard", tmp_path / "outside":
        layer = sstream.Layer.create(corpus, name, "words", {})
        for shard, languages in zip(corpus.shards, [("fa", "en"), ("en", None)], strict=False):
            layer.write(shard, pa.schema({"language": pa.string()}), [{"language": each} for each in languages], {})

    def shown(**options):
        capsys.readouterr()
        info(str(corpus.location), **options)
        return capsys.readouterr().out

    totals = json.loads(shown(as_json=True))["languages"]
    assert list(totals) == ["heard"]
    assert [(code, each["utterances"], each["seconds"]) for code, each in totals["heard"].items()] == [
        ("und", 3, 3),
        ("en", 2, 2),
        ("fa", 1, 1),
    ]
    assert "languages in heard\n  und" in shown() and "en         2 utterances, 0.001 hours" in shown()
    rows = json.loads(shown(as_json=True, utterances=True, layer=[str(tmp_path / "outside")]))
    assert [row["languages"][str(tmp_path / "outside")] for row in rows] == ["fa", "en", "en", "und", "und", "und"]
    assert shown(utterances=True).splitlines()[:2] == [
        "id\tspeaker\tseconds\theard",
        f"{rows[0]['id']}\tann\t1.000\tfa",
    ]
