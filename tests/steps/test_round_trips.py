"""Every export reads back as it was written, as far as its format allows."""

import csv
import json
import shutil

import numpy as np
import pytest
import soundfile

import sstream
from tests.support.corpora import tone

HERE = sstream.Cluster(0)
NAMES = ["a b", "a_b", "a_b_2", "a", "a-b", "a+", "A", "-x", "=1+1", "'-x", "@y", "007", "7", "Žižka", "../x", "李 明"]
NAMES += ['say "so"', "a,b;c", "<v>&amp;", "x - y", "notes", "a\u00a0b", "{id}", "NA"]
TEXTS = [
    "plain words",
    "-x y",
    "=SUM(A1)",
    "'tis",
    '"Yes," he said; no',
    "<laugh> R&D",
    "42",
    "你好，世界",
    "a --> b",
    "Žába",
]


def draw(seed, count=12):
    """Return (id, speaker, text) for some utterances, whose ids do not sort as their speakers do."""
    rng = np.random.default_rng(seed)
    speakers = [*rng.choice(NAMES, 4), *NAMES[:2]]
    columns = rng.choice(NAMES, count, replace=False), rng.choice(speakers, count), rng.choice(TEXTS, count)
    return [tuple(map(str, row)) for row in zip(*columns, strict=True)]


def pack_rows(folder, rows):
    """Pack a recording `talk`, in which each utterance has a second to itself."""
    soundfile.write(folder / "talk.wav", tone(len(rows)), 8000)
    objects = (
        {"audio": "talk.wav", "id": key, "speaker": speaker, "text": text, "start": number, "end": number + 0.8}
        for number, (key, speaker, text) in enumerate(rows)
    )
    (folder / "list.jsonl").write_text("".join(json.dumps(each) + "\n" for each in objects))
    corpus = sstream.pack(folder / "list.jsonl", folder / "corpus", strict=True, cluster=HERE)
    assert sorted((u.id, u.speaker, u.text) for u in corpus) == sorted(rows)
    return corpus


def import_words(corpus, folder, rows):
    words = (
        (number + 0.1 * at, word) for number, (*_, text) in enumerate(rows) for at, word in enumerate(text.split())
    )
    (folder / "words.ctm").write_text("".join(f"talk 1 {start:.3f} 0.100 {word} 0.5000\n" for start, word in words))
    sstream.import_ctm(corpus, folder / "words.ctm", layer="words")


def table(path):
    return [line.split(" ") for line in path.read_text().splitlines()]


@pytest.mark.parametrize(("seed", "has_layer"), [(0, False), (0, True), (1, False), (2, True)])
@pytest.mark.parametrize("format", ["kaldi", "lhotse", "nemo", "audiofolder", "json", "vtt", "textgrid", "srt"])
def test_ids_speakers_and_texts_read_back(tmp_path, format, has_layer, seed):
    rows = draw(seed)
    if seed == 0:  # Some formats name a single speaker in another way.
        rows = [(key, rows[0][1], text) for key, _, text in rows]
    corpus = pack_rows(tmp_path, rows)
    if has_layer := has_layer and format != "kaldi":
        import_words(corpus, tmp_path, rows)
    sstream.export(corpus, tmp_path / "out", format=format, layer="words" if has_layer else None)
    if not (tmp_path / "out/audio").exists():
        shutil.copy(tmp_path / "talk.wav", tmp_path / "out")
    again = sstream.pack(tmp_path / "out", tmp_path / "again", strict=True, cluster=HERE)
    if format in ("vtt", "textgrid", "srt"):  # These have no ids, and their white space is not kept.
        in_order = sorted(again, key=lambda utterance: utterance.start)
        assert [(u.start, u.text) for u in in_order] == [(number, text) for number, (*_, text) in enumerate(rows)]
        assert format == "srt" or [u.speaker.split() for u in in_order] == [speaker.split() for _, speaker, _ in rows]
    else:
        assert sorted((u.id, u.speaker, u.text, u.seconds) for u in again) == sorted((*row, 0.8) for row in rows)


@pytest.mark.parametrize("seed", range(8))
def test_a_data_directory_is_sorted_as_kaldi_demands(tmp_path, seed):
    corpus = pack_rows(tmp_path, rows := draw(seed))
    sstream.export(corpus, tmp_path / "out", format="kaldi")
    pairs, speakers = table(tmp_path / "out/utt2spk"), table(tmp_path / "out/spk2utt")
    keys = sorted({key for key, _ in pairs}, key=str.encode)
    for name in "utt2spk", "wav.scp", "text", "utt2dur":
        assert [key for key, *_ in table(tmp_path / "out" / name)] == keys
    assert pairs == sorted(pairs, key=lambda pair: pair[1].encode())
    assert pairs == [[key, speaker] for speaker, *own in speakers for key in own]
    assert (len(keys), len(speakers)) == (len(rows), len({speaker for _, speaker, _ in rows}))
    (tmp_path / "ctm").write_text("".join(f"{key} 1 0.1 0.2 {speaker}\n" for key, speaker in pairs))
    heard = [row["words"] for row in sstream.import_ctm(corpus, tmp_path / "ctm", layer="kaldi").rows("words")]
    assert len({(u.speaker, word) for u, (word,) in zip(corpus, heard, strict=True)}) == len(speakers)


def test_ids_that_sort_by_speaker_are_kept(tmp_path):
    corpus = pack_rows(tmp_path, [("1", "ann", "yes"), ("2", "bob", "no")])
    sstream.export(corpus, tmp_path / "out", format="kaldi")
    assert table(tmp_path / "out/utt2spk") == [["1", "ann"], ["2", "bob"]]


@pytest.mark.parametrize("seed", range(3))
def test_lines_of_text_and_of_a_ctm_keep_their_utterances_and_times(tmp_path, seed):
    import_words(corpus := pack_rows(tmp_path, rows := draw(seed, len(NAMES))), tmp_path, rows)
    sstream.export(corpus, tmp_path / "again.ctm", layer="words", format="ctm")
    assert (tmp_path / "again.ctm").read_text() == (tmp_path / "words.ctm").read_text()
    sstream.export(corpus, tmp_path / "text", layer="words")
    texts = {key: " ".join(words) for key, *words in table(tmp_path / "text")}
    assert len(texts) == len(rows)
    assert all(texts[key] == text for key, _, text in rows if len(key.split()) == 1)


@pytest.mark.parametrize("seed", range(3))
def test_a_filled_table_to_transcribe_reads_back(tmp_path, seed):
    rows = [(key, key, text) for key, _, text in draw(seed, len(NAMES))]
    import_words(corpus := pack_rows(tmp_path, [(key, speaker, None) for key, speaker, _ in rows]), tmp_path, rows)
    sstream.export(corpus, tmp_path / "out", layer="words", format="to-transcribe")
    with (tmp_path / "out/transcripts.csv").open(encoding="utf-8-sig", newline="") as file:
        header, *lines = csv.reader(file)
    assert not any(cell.startswith(tuple("=+-@")) for line in lines for cell in line)
    with (tmp_path / "out/transcripts.csv").open("w", newline="") as file:
        csv.writer(file).writerows(
            [header, *([name, speaker, draft, draft, key] for name, speaker, _, draft, key in lines)]
        )
    again = sstream.pack(tmp_path / "out", tmp_path / "again", strict=True, cluster=HERE)
    assert sorted((u.speaker, u.text) for u in again) == sorted(row[1:] for row in rows)
