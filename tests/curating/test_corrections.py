"""Corrections lie beside a corpus, and every reader follows them."""

import csv
import json
from concurrent.futures import ThreadPoolExecutor

import pytest

import sstream
from shard_tools.corrections import CORRECTED, UNCHANGED, Correction, Corrections, EditConflictError
from shard_tools.errors import InputError
from shard_tools.sources.correction_table import exported_file
from shard_tools.storage import locate
from tests.support import tones

HERE = sstream.Cluster(0)


@pytest.fixture
def corpus(tone_data, tmp_path):
    return sstream.pack(tone_data / "untranscribed", tmp_path / "corpus").location.path


def fill_in(folder, texts, delimiter=",", encoding="utf-8"):
    rows = list(csv.DictReader((folder / "transcripts.csv").open(encoding="utf-8-sig")))
    with (folder / "transcripts.csv").open("w", encoding=encoding, newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), delimiter=delimiter)
        writer.writeheader()
        writer.writerows(row | {"text": text} for row, text in zip(rows, texts, strict=True))
    return [row["original"] for row in rows], [row["file"] for row in rows]


def test_rounds_of_transcripts_land_on_the_original_utterances(corpus, tone_data, tone_model, tmp_path):
    sstream.decode(tone_model, corpus, layer="decoded", cluster=HERE)
    shards = {file: file.read_bytes() for file in [corpus / "corpus.json", *(corpus / "shards").iterdir()]}
    sstream.export(corpus, tmp_path / "first", layer="decoded", format="to-transcribe", count=4)
    first, first_files = fill_in(tmp_path / "first", ["ab, café", "", "[Reject]", "bed"], ";", "utf-16")
    assert sstream.import_corrections(corpus, tmp_path / "first") == 3
    assert sstream.import_corrections(corpus, tmp_path / "first") == 0
    sstream.export(corpus, tmp_path / "second", layer="decoded", format="to-transcribe", count=3)
    second, second_files = fill_in(tmp_path / "second", ["fee", "c", "face"])
    assert set(first) & set(second) <= {first[1]} and not set(first_files) & set(second_files)
    sstream.import_corrections(corpus, tmp_path / "second/transcripts.csv")

    wanted = {first[0]: "ab, café", first[3]: "bed"} | dict(zip(second, ["fee", "c", "face"], strict=True))
    assert {each.id: each.text for each in sstream.Corpus(corpus) if each.text} == wanted
    assert all(file.read_bytes() == content for file, content in shards.items())
    rows = sstream.query(corpus, "SELECT id, text, correction FROM utterances WHERE correction IS NOT NULL").to_pylist()
    assert {row["id"]: row["text"] for row in rows} == wanted | {first[2]: None}
    assert sstream.score(corpus, layer="decoded").utterances == sstream.Corpus(corpus).transcribed == 5
    assert len(sstream.subset(corpus, tmp_path / "done", where="correction = 'corrected'")) == 5
    sstream.export(tmp_path / "done", tmp_path / "text")
    assert dict(line.split(" ", 1) for line in (tmp_path / "text").read_text().splitlines()) == wanted
    sstream.export(corpus, tmp_path / "nemo", layer="decoded", format="nemo")
    assert first[2] not in (tmp_path / "nemo/manifest.jsonl").read_text()
    batches = list(sstream.Stream(corpus, features="waveform"))
    seen = {
        key: (text, bool(row.any())) for b in batches for key, text, row in zip(b.ids, b.texts, b.weights, strict=True)
    }
    assert seen[first[3]] == ("bed", True) and seen[first[2]] == (None, False)
    assert [each["revision"] for each in sstream.correction_history(corpus)] == [1, 1, 1, 2, 2, 2]
    sstream.pack(tone_data / "untranscribed", corpus)  # The source is still what was packed.


@pytest.mark.parametrize("unit", ["sentence", "word"])
def test_a_correction_overrules_the_layer_in_training(unit, corpus, tone_model, tmp_path):
    layer = sstream.decode(tone_model, corpus, layer="decoded", cluster=HERE)
    wrong, right, *_ = (row for row in layer.rows("id", "status", "words") if row["status"] == "ok")
    (tmp_path / "t.csv").write_text(f"id,text\n{wrong['id']},other words\n{right['id']},{' '.join(right['words'])}.\n")
    sstream.import_corrections(corpus, tmp_path / "t.csv")
    sstream.export(corpus, tmp_path / "nemo", layer="decoded", format="nemo", top_percent=10, unit=unit)
    entries = {
        each["id"]: each for each in map(json.loads, (tmp_path / "nemo/manifest.jsonl").read_text().splitlines())
    }
    assert entries[wrong["id"]]["text"] == "other words" and right["id"] in entries
    has_weight = {
        key: bool(row.any())
        for b in sstream.Stream(corpus, layer="decoded")
        for key, row in zip(b.ids, b.weights, strict=True)
    }
    assert has_weight[right["id"]] and not has_weight[wrong["id"]]
    sstream.export(corpus, tmp_path / "words.ctm", layer="decoded", format="ctm")
    sstream.import_ctm(corpus, tmp_path / "words.ctm", layer="words")
    stream = sstream.Stream(corpus, layer="words", features="waveform", weighting=sstream.Weighting(top_percent=10))
    heard = {
        key: (words, row.sum()) for b in stream for key, words, row in zip(b.ids, b.words, b.word_weights, strict=True)
    }
    assert heard[wrong["id"]] == (["other", "words"], 2)


def test_an_id_that_a_spreadsheet_has_changed_is_known_by_its_file(corpus, tmp_path):
    first, second, *_ = (each.id for each in sstream.Corpus(corpus))
    (tmp_path / "t.csv").write_text(f"file,text,original\n{exported_file(1, first)},ab,{second}\n")
    sstream.import_corrections(corpus, tmp_path / "t.csv")
    assert {each.id: each.text for each in sstream.Corpus(corpus) if each.text} == {first: "ab"}


def test_a_table_with_a_foreign_or_a_contradicting_row_changes_nothing(corpus, tmp_path):
    for content, message in [
        ("id,text\nuntranscribed000,ab\nnobody,c\n", "has no utterance 'nobody'"),
        ("id,text\nuntranscribed000,ab\nuntranscribed000,c\n", "untranscribed000"),
        ("name,words\nuntranscribed000,ab\n", "needs a column `text`"),
    ]:
        (tmp_path / "t.csv").write_text(content)
        with pytest.raises(InputError, match=message):
            sstream.import_corrections(corpus, tmp_path / "t.csv")
    assert not (corpus / "corrections").exists()


def test_writers_at_the_same_time_lose_nothing_and_stale_edits_are_refused(tmp_path):
    home = locate(tmp_path)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda n: Corrections().store(home, {f"u{n}": Correction("0", CORRECTED, str(n))}), range(40)))
    latest = Corrections().brought_up_to_date(home)
    assert latest.revision == 40 and {key: each.text for key, each in latest.by_id.items()} == {
        f"u{n}": str(n) for n in range(40)
    }
    with pytest.raises(EditConflictError):
        Corrections().store(home, {"u1": Correction("0", CORRECTED, "late")}, {"u1": 0})
    undone = latest.store(home, {"u1": Correction("0", UNCHANGED)}, {"u1": latest.revision_of("u1")})
    assert "u1" not in undone.by_shard["0"] and undone == Corrections().brought_up_to_date(home)


def test_a_rerun_of_selftrain_takes_corrections_as_transcripts(tone_data, tmp_path):
    settings = {"rounds": 0, "train.seed.epochs": 1}
    before = tones.selftrain(tone_data, tmp_path / "out", settings, test=None)["corpora"]
    truth = [line.split(" ", 1) for line in (tone_data / "oracle.text").read_text().splitlines()]
    rows = [{"id": key, "text": text} for key, text in [*truth[:5], (truth[5][0], "[reject]")]]
    (tmp_path / "t.jsonl").write_text("\n".join(map(json.dumps, rows)))
    sstream.import_corrections(before["untranscribed"]["location"], tmp_path / "t.jsonl")
    after = tones.selftrain(tone_data, tmp_path / "out", settings, test=None)
    counts = [
        after["corpora"][role]["utterances"] - before[role]["utterances"] for role in ("transcribed", "untranscribed")
    ]
    assert counts == [5, -6] and "1 rejected" in after["left_out"][0]
