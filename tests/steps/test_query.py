import json
import shutil

import numpy as np
import pytest

import sstream
from shard_tools.errors import InputError
from sstream.cli.main import main
from tests.support import tones


def rows(corpus, sql, **options):
    return sstream.query(corpus, sql, **options).to_pylist()


def number(corpus, layer="count", **more):
    def function(utterances, _):
        return [{"n": int(each.id[-3:]), **more} for each in utterances]

    return sstream.annotate(corpus, function, layer=layer, workers=0)


def test_the_table_has_the_corpus_and_the_words_of_its_layers(labelled):
    assert rows(labelled, "SELECT * EXCLUDE (correction, aligned, decoded, features) FROM utterances") == list(
        map(vars, labelled)
    )
    found = rows(labelled, "SELECT id, decoded.text, decoded.confidence, aligned.confidence AS none FROM utterances")
    assert found == [
        {"id": row["id"], "text": " ".join(row["words"]), "none": None}
        | {"confidence": pytest.approx(np.mean(row["word_confidences"]))}
        for row in sstream.Layer(labelled, "decoded").rows()
    ]


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT Decoded.Status, u.aligned.words FROM utterances u",
        "SELECT decoded FROM utterances",
        "SELECT decoded['text'], (aligned).status FROM utterances",
        "SELECT decoded.* FROM utterances",
        "SELECT u FROM utterances u",
        "SELECT #13 FROM utterances",
        "SELECT d.text FROM (SELECT decoded AS d FROM utterances)",
        "SELECT count(*) FROM utterances a JOIN utterances b USING (features)",
        "SELECT count(*) FROM utterances a NATURAL JOIN utterances b",
        "SELECT l.words FROM utterances u(a, b, c, d, e, f, g, h, i, j, k, x, y, l)",
        "SELECT list_transform(decoded.words, lambda w: upper(w)), decoded.text.upper() FROM utterances",
        "DESCRIBE utterances",
    ],
)
def test_reading_only_what_is_mentioned_changes_no_answer(labelled, sql, monkeypatch):
    found = rows(labelled, sql)
    monkeypatch.setattr("sstream.sql.mentions._uses_unnamed_columns", lambda node: True)
    assert found and found == rows(labelled, sql)


def test_an_unfinished_layer_gives_nulls_and_a_note(tone_corpus, capsys):
    commits = number(tone_corpus).location / "commits"
    (commits / "000000.json").delete()
    assert [row["n"] for row in rows(tone_corpus, "SELECT count.n FROM utterances")] == [None] * 4 + [*range(4, 12)]
    assert "count is unfinished, so it is null for 4 of 12" in capsys.readouterr().err
    shutil.rmtree(commits.path)
    assert rows(tone_corpus, "SELECT DISTINCT count.n, count.status FROM utterances") == [{"n": None, "status": None}]


def test_a_mistake_gets_duckdbs_message_and_the_columns(labelled):
    for sql, message in {
        "SELECT secnds FROM utterances": "Binder Error.*secnds",
        "SELECT decoded.confidenc FROM utterances": "Binder Error.*confidenc",
        "SELEKT 1": "Parser Error",
        "SELECT * FROM corpus": "Catalog Error",
    }.items():
        with pytest.raises(InputError, match=f"(?s){message}.*id, speaker, text.*decoded.confidence, decoded.status"):
            sstream.query(labelled, sql)


def test_a_query_writes_nothing_and_loads_no_extension(tone_corpus, tmp_path):
    for sql in f"COPY utterances TO '{tmp_path}/out.csv'", "INSTALL httpfs", "SELECT 1; SELECT 2", "":
        with pytest.raises(InputError, match="one SELECT statement"):
            sstream.query(tone_corpus, sql)
    with pytest.raises(InputError, match="one SELECT statement"):
        sstream.subset(
            tone_corpus, tmp_path / "out", where=f"true); COPY utterances TO '{tmp_path}/out.csv'; SELECT (1"
        )
    assert not list(tmp_path.glob("out*"))
    settings = "SELECT value FROM duckdb_settings() WHERE name LIKE 'auto%known_extensions'"
    assert rows(tone_corpus, settings) == [{"value": "false"}] * 2


def test_names_and_ids_stay_text(tmp_path):
    key, name = "o'brien\";--007", 'x"); DROP TABLE utterances; --'
    source = tones.write_directory(tmp_path / "source", {key: ("s", "ab", tones.say(["ab"], np.random.default_rng(0)))})
    corpus = sstream.pack(source, tmp_path / "it's [a=1] *?")
    elsewhere = number(corpus, tmp_path / name)
    for inside in "Text", "my-layer.v2":
        number(corpus, inside)
    sql = f"""SELECT id, text, text_layer.n, "my-layer.v2".n AS m, "{name.replace('"', '""')}".n AS k FROM utterances"""
    assert rows(corpus, sql, layers=[elsewhere.location]) == [{"id": key, "text": "ab", "n": 7, "m": 7, "k": 7}]
    kept = sstream.subset(corpus, tmp_path / "kept", where="other.n = 7", layers={"other": elsewhere.location})
    assert [each.id for each in kept] == [key]


def test_a_subset_is_queried_streamed_and_exported_with_its_parents_layers(labelled, tmp_path):
    found = rows(labelled, "SELECT id, decoded.text, len(decoded.words) AS length FROM utterances")
    wanted = {row["id"]: row["text"] for row in found if row["length"] > 3}
    with pytest.raises(SystemExit, match="0"):
        main(
            ["subset", str(labelled.location), str(tmp_path / "long"), "--where", "len(decoded.words) > 3 -- long ones"]
        )
    subset = sstream.Corpus(tmp_path / "long")
    assert [each.id for each in subset] == list(wanted) and 0 < len(wanted) < len(labelled)
    number(subset)
    assert rows(subset, "SELECT id, decoded.text, count.n FROM utterances") == [
        {"id": key, "text": text, "n": int(key[-3:])} for key, text in wanted.items()
    ]
    sstream.export(subset, tmp_path / "text", layer="decoded")
    assert (tmp_path / "text").read_text() == "".join(f"{key} {text}\n" for key, text in wanted.items())
    source = sstream.Source(subset, layer="decoded", features="features", weighting=sstream.Weighting(top_percent=70))
    assert sorted(key for batch in sstream.Stream(source, batch_seconds=5) for key in batch.ids) == sorted(wanted)
    inner = sstream.subset(subset, tmp_path / "inner", where="count.n % 2 = 0 AND decoded.status = 'ok'")
    assert [each.id for each in inner] == [key for key in wanted if int(key[-3:]) % 2 == 0]
    with pytest.raises(InputError, match="no utterance"):
        sstream.subset(subset, tmp_path / "none", where="decoded.confidence > 2")


def test_from_a_bucket_only_the_named_columns_are_read(proxy, tone_data, tmp_path, monkeypatch):
    from shard_tools.remote import Url

    corpus = sstream.pack(tone_data / "test", "s3://bucket/corpus", shard_size=4)
    number(corpus, bulk=np.random.default_rng(0).random(100_000).tolist())
    number(corpus, "unused")
    read, sizes = Url.read, {}

    def counted(self, *arguments):
        sizes[self.key] = sizes.get(self.key, 0) + len(data := read(self, *arguments))
        return data

    monkeypatch.setattr(Url, "read", counted)
    assert rows("s3://bucket/corpus", "SELECT sum(count.n) AS n FROM utterances") == [{"n": 66}]
    assert sum(sizes.values()) < 100_000 and not any("unused/0" in key or key.endswith(".tar") for key in sizes)
    assert rows(corpus, "SELECT max(len(count.bulk)) AS n FROM utterances") == [{"n": 100_000}]
    assert sum(sizes.values()) > 2_000_000
    (corpus.location / "shards/000001.parquet").delete()
    with pytest.raises(InputError, match=r"^s3://bucket/corpus/shards/000001.parquet is missing$"):
        sstream.query(corpus, "SELECT max(seconds) FROM utterances")


def test_the_command_prints_a_table_or_json(tone_corpus, tmp_path, capsys):
    number(tone_corpus, tmp_path / "apart", text="a\tb", odd=float("nan"))
    sql = "SELECT text, x.text, x.odd, sum(x.n) AS n FROM utterances WHERE x.n = 3 GROUP BY ALL"
    arguments, text = (
        ["query", str(tone_corpus.location), sql, "--layer", f"x={tmp_path}/apart"],
        [*tone_corpus][3].text,
    )
    with pytest.raises(SystemExit, match="0"):
        main([*arguments, "--json"])
    assert json.loads(capsys.readouterr().out) == [{"text": text, "text_1": "a\tb", "odd": None, "n": 3}]
    with pytest.raises(SystemExit, match="0"):
        main(arguments)
    assert capsys.readouterr().out == f'text\ttext_1\todd\tn\n{text}\t"a\\tb"\tnan\t3\n'
