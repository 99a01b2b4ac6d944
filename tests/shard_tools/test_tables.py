import bz2
import csv
import gzip
import io
import json
import random

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import sstream
from shard_tools.errors import InputError
from shard_tools.sources.tables import json_document, spreadsheet
from shard_tools.text import MAX_LINE_CHARACTERS
from tests.support.corpora import contents, skipped, tone, waveforms
from tests.support.sources import notes, ods, read, segments, texts, wav, write, xlsx

ONE, TWO = "good morning to you", "see you next week"
EXPECTED = {"a.wav": ONE, "b.wav": TWO}


@pytest.fixture
def folder(tmp_path):
    return write(tmp_path / "data", {"a.wav": None, "b.wav": None, "c.wav": None})


def read_text(folder, text, name="list.csv", **columns):
    return read(write(folder, {name: text}) / name, **columns)


@pytest.mark.parametrize(
    "text",
    [
        f"file,speaker_name,label\na.wav,ana,{ONE}\nb.wav,ben,{TWO}",
        f"Datei;Größe;Satz\na.wav;12;{ONE}\nb.wav;13;{TWO}",
        f"My recordings\nname,notes,what was said\na,too much noise,{ONE}\nb,a dog barks,{TWO}",
        f"id,transcript\na,{ONE}\nb,{TWO}",
        f"file,audio,text\nx,a.wav,{ONE}\ny,b.wav,{TWO}",
        f",0,1\n0,a.wav,{ONE}\n1,b.wav,{TWO}",
        f"path,text\n/home/old/a.wav,{ONE}\nC:\\old\\b.wav,{TWO}",
        f"path,text\na.wav,{ONE}\npath,text\nb.wav,{TWO}",
        f"path,text,channel\na.wav,{ONE},Radio One\nb.wav,{TWO},News",
        f"a.wav|{ONE}|0\nb.wav|{TWO}|0",
        f"a.wav|Ana Maria Lima|{ONE}\nb.wav|Ben Okri|{TWO}",
        f"a|Good morning 2 you!|{ONE}\nb|See you next wk.|{TWO}",
        f"a.wav|one thing to say|{ONE}\nb.wav|and one other thing|{TWO}",
        f"a.wav {ONE}\nb.wav {TWO}",
        f"a.wav,4044,{ONE}\nb.wav,4044,{TWO}",
        f"{ONE}\t0.25\ta.wav\n{TWO}\t0.25\tb.wav",
        f"a\ts1\t{ONE}\nb\ts2\t{TWO}",
        f"a.wav\t{ONE}\tg o o d | m o r n i n g |\nb.wav\t{TWO}\ts e e | y o u |",
        f"path,text,Satz\na.wav,9f86d081884c,{ONE}\nb.wav,60303ae22b99,{TWO}",
    ],
)
@pytest.mark.parametrize("whole_folder", [False, True])
def test_columns_are_found_by_name_or_content(folder, text, whole_folder):
    listing = read(write(folder, {"list.csv": text}) / ("" if whole_folder else "list.csv"))
    assert texts(listing, folder) == EXPECTED | ({"c.wav": None} if whole_folder else {})


@pytest.mark.parametrize("delimiter", ",\t;|")
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize(
    "sentences",
    [
        ('"Come in', "he said", 'and sit down"'),
        ('"Come in," he said', 'a 5" nail', '"never closed'),
        ("well, yes, I do", "no; never", "10,000 men,or more"),
        ("the file", "audio", "text"),
    ],
)
def test_unquoted_text_comes_out_as_it_went_in(folder, delimiter, header, sentences):
    rows = [("path", "text")] * header + list(zip(["a.wav", "b.wav", "c.wav"], sentences, strict=True))
    listing = read_text(folder, "\n".join(map(delimiter.join, rows)))
    assert list(texts(listing, folder).values()) == list(sentences)


def test_an_unquoted_comma_does_not_shift_the_other_columns(folder):
    listing = read_text(folder, "text,path,speaker\nyes, sir,a.wav,ana\nno,not,ever,b.wav,ben\nso, then,c.wav,\n")
    assert [(e.speaker, e.text) for e in listing] == [("ana", "yes, sir"), ("ben", "no,not,ever"), ("c", "so, then")]
    assert "unquoted ',' is taken as part of the text, first on line 2" in notes(listing)


WORDS = ["the", "file", "río", "việt", "10", "yes,", "no;", '"so"', "it's", "audio", "weather", "tomorrow", "x|y"]
HEADERS = {
    "audio": ["path", "File Name", "audio_filepath", "clip", "Aufnahme"],
    "text": ["text", "Sentence", "label", "raw_transcription", "Gesagtes"],
    "speaker": ["speaker", "client_id", "Speaker Name"],
    "size": ["wav_filesize"],
    "seconds": ["duration"],
    "gender": ["gender"],
}


@pytest.mark.parametrize("seed", range(60))
def test_any_order_of_columns_gives_the_same_utterances(tmp_path, seed):
    rng = random.Random(seed)
    fields = ["audio", "text", *rng.sample(["speaker", "size", "seconds", "gender"], rng.randint(0, 4))]
    rng.shuffle(fields)
    rows = [
        {
            "audio": f"clip{n}.wav",
            "text": " ".join(rng.choices(WORDS, k=rng.randint(3, 9))),
            "speaker": f"spk{n % 2}",
            "size": len(wav()),
            "seconds": round(rng.uniform(1, 9), 2),
            "gender": rng.choice(["male", "female"]),
        }
        for n in range(rng.randint(3, 8))
    ]
    delimiter, has_header = rng.choice(",;\t"), rng.random() < 0.5
    writer = csv.writer(
        out := io.StringIO(), delimiter=delimiter, quoting=rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL])
    )
    writer.writerows([[rng.choice(HEADERS[field]) for field in fields]] * has_header)
    writer.writerows([row[field] for field in fields] for row in rows)
    listing = read_text(write(tmp_path, dict.fromkeys(row["audio"] for row in rows)), out.getvalue())
    assert texts(listing, tmp_path) == {row["audio"]: row["text"] for row in rows}
    assert all(entry.span is None and entry.channel is None for entry in listing)
    speakers = {row["speaker"] if "speaker" in fields else row["audio"][:-4] for row in rows}
    assert {entry.speaker for entry in listing} == speakers


@pytest.mark.parametrize("seed", range(20))
def test_whatever_the_csv_module_writes_is_read_back(folder, seed):
    rng = random.Random(seed)
    sentences = ["x" + "".join(rng.choices('ab ,;\t"\n\\', k=12)) for _ in range(3)]
    order, delimiter = rng.choice([1, -1]), rng.choice(",;\t")
    rows = [("path", "text"), *zip(["a.wav", "b.wav", "c.wav"], sentences, strict=True)]
    csv.writer(out := io.StringIO(), delimiter=delimiter).writerows(row[::order] for row in rows)
    assert [entry.text for entry in read_text(folder, out.getvalue())] == [" ".join(s.split()) for s in sentences]


def test_the_mapping_and_the_unused_columns_are_printed(folder):
    listing = read_text(folder, f"file,age,Satz,speaker_name\na.wav,30,{ONE},ana\n")
    assert "columns audio=file, text=Satz (a guess), speaker=speaker_name. Columns not used: age." in notes(listing)


def test_the_user_settles_what_is_ambiguous(folder):
    text = f"path,english,french\na.wav,{ONE},bonjour à vous tous\nb.wav,{TWO},à la semaine prochaine\n"
    with pytest.raises(InputError, match=r"english, french could be the text.*--column text=english"):
        read_text(folder, text)
    for choice in "english", "ENGLISH", 2, "2":
        assert texts(read(folder / "list.csv", text=choice), folder) == EXPECTED
    assert set(texts(read(folder, text=""), folder).values()) == {None}
    with pytest.raises(InputError, match=r"only numbers.*--column text=2"):
        read_text(folder, "a.wav,7\nb.wav,3\n")
    assert [entry.text for entry in read(folder / "list.csv", text=2)] == ["7", "3"]
    assert [(entry.speaker, entry.text) for entry in read(folder / "list.csv", speaker=2)] == [("3", None), ("7", None)]


@pytest.mark.parametrize(
    ("name", "columns", "message"),
    [
        ("list.csv", {"txet": "text"}, "no field 'txet'"),
        ("list.csv", {"text": "words"}, "no column 'words'.*path, text"),
        ("", {"text": 3}, "no column '3'"),
        ("list.csv", {"text": None}, "expected a column's name"),
        ("a.wav", {"text": "text"}, "has no table"),
    ],
)
def test_a_wrong_choice_of_columns_is_refused(folder, name, columns, message):
    write(folder, {"list.csv": "path,text\na.wav,one\n"})
    with pytest.raises(InputError, match=message):
        read(folder / name, **columns)


KEYS = [
    ("9f86d081884c7d65", "60303ae22b998861", "fd61a03af4f77d87"),
    ("xKqPzLmw", "aBcDeFgh", "QrsTuvWx"),
    ("qzhwkdmvrtpl", "mzkwoqhdyrbt", "plqmzjwkdhry"),
    ("one.png", "my second.pdf", "three.png"),
]


@pytest.mark.parametrize("keys", KEYS)
def test_keys_are_never_text(folder, keys):
    rows = "".join(f"{name}.wav,{key}\n" for name, key in zip("abc", keys, strict=True))
    for header in "", "path,text\n":
        with pytest.raises(InputError, match="holds keys or file names, which are not text"):
            read_text(folder, header + rows)
    assert [entry.text for entry in read(folder / "list.csv", text=2)] == list(keys)
    listing = read_text(folder, "path,label\n" + rows)
    assert [entry.text for entry in listing] == [None] * 3
    assert "No column holds text: the values in label are keys" in notes(listing)


def test_codes_categories_and_lists_are_no_text(folder):
    assert [entry.text for entry in read_text(folder, "a.wav,s1,male\nb.wav,s2,female")] == [None, None]
    assert [entry.text for entry in read_text(folder, "a.wav,train\nb.wav,test")] == [None, None]
    with pytest.raises(InputError, match="holds keys"):
        read_text(folder, "a.wav,k17\nb.wav,k18")
    with pytest.raises(InputError, match="line 2: the text is a list"):
        read_text(folder, 'audio,transcription\na.wav,"[""good"",""day""]"')


def test_checksums_beside_the_audio_do_not_replace_its_text(folder):
    write(folder, {"sums.txt": "a.wav\t9f86d081884c7d65\nb.wav\t60303ae22b998861", "a.txt": ONE, "b.txt": TWO})
    assert texts(read(folder), folder) == EXPECTED | {"c.wav": None}


@pytest.mark.parametrize(
    "words", [("yes", "no", "stop"), ("1234567890", "5550001111", "4441112222"), ("A1", "B2", "C3")]
)
def test_single_words_and_numbers_are_no_keys(folder, words):
    rows = "".join(f"{name}.wav,{word}\n" for name, word in zip("abc", words, strict=True))
    assert [entry.text for entry in read_text(folder, "path,text\n" + rows)] == list(words)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        (
            "list.jsonl",
            '{"path": "a.wav", "text_filepath": "t/1.txt"}\n{"path": "b.wav", "text_filepath": "t/2.txt"}',
        ),
        ("list.csv", f"path,text,text_filepath\na.wav,{ONE},t/1.txt\nb.wav,,t/2.txt"),
        ("list.csv", "path,transcript\na.wav,t/1.txt\nb.wav,t/2.txt"),
        ("list.csv", "a.wav,t/1.txt\nb.wav,t/2.txt"),
    ],
)
def test_a_column_may_name_the_files_that_hold_the_text(folder, name, text):
    write(folder, {"t/1.txt": ONE, "t/2.txt": f"0 2000 {TWO}\n"})
    assert texts(read_text(folder, text, name), folder) == EXPECTED
    assert not any("2.txt" in entry.reason for entry in read(folder).skipped)
    (folder / "t/2.txt").unlink()
    with pytest.raises(InputError, match=r"line \d: the transcript t/2.txt does not exist"):
        read(folder / name)


def test_cells_that_are_guarded_against_spreadsheets_read_back(folder):
    listing = read_text(folder, "id,path,speaker,text\n'@1,a.wav,'-x,'=SUM(A1)\n2,b.wav,'NA,''+1\n3,c.wav,'t,'tis")
    assert [entry[:3] for entry in listing] == [("3", "'t", "'tis"), ("@1", "-x", "=SUM(A1)"), ("2", "NA", "'+1")]
    listing = read_text(folder, json.dumps({"path": "a.wav", "speaker": "NA", "text": "'-x"}), "list.jsonl")
    assert [(entry.speaker, entry.text) for entry in listing] == [("NA", "'-x")]


def test_a_last_column_that_most_rows_leave_out(folder):
    rows = f"file,text,French,notes\na.wav,yes,oui,loud\nb.wav,{ONE},bonjour à vous\nc.wav,{TWO},à plus tard"
    assert [entry.text for entry in read_text(folder, rows)] == ["yes", ONE, TWO]


def test_a_user_is_a_speaker(folder):
    assert [entry.speaker for entry in read_text(folder, f"file,user,text\na.wav,ana,{ONE}")] == ["ana"]


@pytest.mark.parametrize(
    ("text", "speaker", "words"),
    [
        (f"file,speaker,text\na.wav,Ana Lima,{ONE}\nb.wav,{TWO}", "b", TWO),
        (f"file,speaker,text\nb.wav,{TWO}", "b", TWO),
        (f"file,speaker,text\na.wav,ana,{ONE}\nb.wav,ben", "ben", None),
        (f"file,text,speaker\na.wav,{ONE},ana\nb.wav,ana", "ana", None),
        (f"file,text,speaker\na.wav,{ONE},ana\nb.wav,yes", "b", "yes"),
        (f"file,duration,speaker,text\na.wav,0.25,ana,{ONE}\nb.wav,ana,{TWO}", "ana", TWO),
        ("file\tspeaker\ttext\na.wav\tana\tyes\nb.wav\tben\t", "ben", None),
        (f"file,speaker,text\na.wav,ana,{ONE}\nb.wav,Hello.", "b", "Hello."),
        (f"file,speaker,text\na.wav,ana,{ONE}\nb.wav,I think so, yes", "b", "I think so, yes"),
        (f"speaker,file,text\nana,a.wav,{ONE}\nb.wav,{TWO}", "b", TWO),
        (f"a.wav,ana,{ONE}\nb.wav,{TWO}\nc.wav,ana,{ONE}", "b", TWO),
    ],
)
def test_a_row_that_lacks_a_cell_keeps_the_others_in_their_columns(folder, text, speaker, words):
    assert [(entry.speaker, entry.text) for entry in read_text(folder, text) if entry.id == "b"] == [(speaker, words)]


@pytest.mark.parametrize(
    "text",
    ["file,speaker,text\na.wav,ana,yes\nb.wav,no", f"file,speaker,city,text\na.wav,ana,Rome,{ONE}\nb.wav,ben,{TWO}"],
)
def test_a_row_whose_missing_cell_is_unclear_is_refused(folder, text):
    with pytest.raises(InputError, match=r"line 3: \d fields, but the table has \d, and it is unclear which"):
        read_text(folder, text)


def test_missing_values_are_no_text(folder):
    listing = read_text(folder, "path,text,speaker,start\na.wav,NaN,NaN,null\nb.wav,null,Nan,NA\n")
    assert {(e.speaker, e.text, e.span) for e in listing} == {("a", None, None), ("Nan", "null", None)}
    assert "NaN in the column text" in notes(listing)
    listing = read_text(folder, '{"path": "a.wav", "text": NaN, "speaker": 7.0}', "list.jsonl")
    assert [(entry.speaker, entry.text) for entry in listing] == [("7", None)]


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("file,begin_time,end_time,text", "0.5,2", "3,5.5"),
        ("file,Start (ms),End (ms),text", "500,2000", '"3,000",5500'),
        ("file,start_sample,end_sample,text", "4000,16000", "24000,44000"),
        ("file,offset,duration_ms,text", "0.5,1500", "3,2500"),
        ("file,start,end,text", "500,2000", "3000,5500"),
        ("file,start,duration,text", "4000,12000", "24000,20000"),
        ("file,from,to,text", "0.5s,2000 ms", "0:03,00:00:05.500"),
        ("file,von,bis,text", "0.5,2", "3,5.5"),
        ("", "0.5,2", "3,5.5"),
        ("", "0.5,1.5", "3,2.5"),
        ("", "500,2000", "3000,5500"),
    ],
)
def test_times_in_any_unit(tmp_path, header, first, second):
    write(tmp_path, {"talk.wav": wav(6)})
    listing = read_text(tmp_path, f"{header}\ntalk.wav,{first},{ONE}\ntalk.wav,{second},{TWO}\n")
    assert segments(listing) == [(0.5, 2, ONE), (3, 5.5, TWO)]


def test_an_unclear_unit_is_asked_for(tmp_path):
    write(tmp_path, {"talk.wav": wav(20)})
    with pytest.raises(InputError, match=r"could be ms or samples.*--column start=start:ms"):
        read_text(tmp_path, "file,start,end\ntalk.wav,0,4000\ntalk.wav,4000,8000\n")
    assert segments(read(tmp_path / "list.csv", start="start:samples")) == [(0, 0.5, None), (0.5, 1, None)]


def test_clips_that_are_already_cut_are_not_cut_again(folder):
    listing = read_text(folder, "audio,begin_time,end_time\na.wav,0,0.25\nb.wav,71.5,71.75\n")
    assert [entry.span for entry in listing] == [None, None]
    assert "Columns not used: begin_time, end_time" in notes(listing)


@pytest.mark.parametrize("header", ["file,channel,start,end,text", ""])
@pytest.mark.parametrize("sides", ["01", "12", "AB", "LR", ("left", "right")])
def test_a_column_of_channels(tmp_path, header, sides):
    write(tmp_path, {"call.wav": wav(2, channels=2)})
    listing = read_text(tmp_path, f"{header}\ncall.wav,{sides[0]},0,1.5,{ONE}\ncall.wav,{sides[1]},0,1.5,{TWO}\n")
    assert [(e.id[:6], e.channel, e.span, e.text) for e in listing] == [
        ("call-A", 0, (0, 1.5), ONE),
        ("call-B", 1, (0, 1.5), TWO),
    ]


def test_channels_as_pandas_writes_a_column_with_gaps(folder):
    listing = read_text(folder, "file,channel\na.wav,0.0\nb.wav,1.0\nc.wav,\n")
    assert [entry.channel for entry in listing] == [0, 1, None]


def test_channel_1_alone_is_a_guess_that_the_user_can_change(tmp_path):
    listing = read_text(write(tmp_path, {"call.wav": wav(channels=2)}), "file,channel\ncall.wav,1\n")
    assert [(entry.id, entry.channel) for entry in listing] == [("call", 1)]
    assert "--column channel=channel:1" in notes(listing)
    assert [entry.channel for entry in read(tmp_path / "list.csv", channel="channel:1")] == [0]


ITEMS = [{"wav": "a.wav", "words": ONE}, {"wav": "b.wav", "words": TWO}]


@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize(
    "content",
    [
        ITEMS,
        dict(zip("ab", ITEMS, strict=True)),
        {"version": 2, "info": {"year": 2020}, "data": ITEMS},
        {"utterances": dict(zip("ab", ITEMS, strict=True))},
        {"a": {"text": ONE}, "b": {"text": TWO}},
        EXPECTED,
        list(EXPECTED.items()),
        {"path": list(EXPECTED), "text": [ONE, TWO]},
        {"path": {"0": "a.wav", "1": "b.wav"}, "text": {"0": ONE, "1": TWO}},
        [{"audio": {"path": name}, "sentence": text} for name, text in EXPECTED.items()],
        [ITEMS[0], {"path": "b.wav", "text": TWO}],
        {"audios": [{"path": name, "segments": [{"id": 0, "text": text}]} for name, text in EXPECTED.items()]},
    ],
)
def test_json_in_any_shape(folder, content, indent):
    listing = read_text(folder, json.dumps(content, indent=indent), "list.json")
    assert texts(listing, folder) == EXPECTED
    assert [entry.id for entry in listing] == ["a", "b"]


def test_json_on_one_line_may_be_longer_than_a_line_but_has_its_own_limit(folder, monkeypatch):
    text = json.dumps([item | {"extra": "x" * 600_000} for item in ITEMS])
    assert texts(read_text(folder, bz2.compress(text.encode()), "list.json.bz2"), folder) == EXPECTED
    monkeypatch.setattr(json_document, "MAX_DOCUMENT_CHARACTERS", 1_100_000)
    with pytest.raises(InputError, match="past the limit of 1,100,000 characters"):
        read(folder / "list.json.bz2")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{\n"u": {"wav": "a.wav"},\n"u": {"wav": "b.wav"}\n}', "line 3: the id 'u' is already on line 2"),
        ('[\n{"wav": "a.wav"},\n{"wav": b}\n]', "line 3: not valid JSON"),
        ('[\n{"wav": "a.wav"}', "line 2: not valid JSON"),
        ("[" * 100_000, "not valid JSON"),
        (json.dumps({"wav": "a.wav", "text": "x" * (MAX_LINE_CHARACTERS + 1)}), "longer than the limit"),
    ],
    ids=["repeated key", "bad value", "cut short", "nested", "long text"],
)
def test_faults_in_json_are_named(folder, text, message):
    with pytest.raises(InputError, match=message):
        read_text(folder, gzip.compress(text.encode()), "list.json.gz")


@pytest.mark.parametrize(("name", "save"), [("list.xlsx", xlsx), ("list.ods", ods)])
def test_spreadsheets(folder, name, save):
    rows = [["", "Field work"], ["", "File", "Speaker", "Text"], ["", "a.wav", 7, ONE], [""], ["", "b.wav", 8, 42]]
    write(folder, {name: save({"About": [["made in spring"]], "Clips": rows, "More": [["c.wav", TWO]]})})
    for source in folder / name, folder:
        listing = read(source)
        assert [(entry.speaker, entry.text) for entry in listing] == [("7", ONE), ("8", "42"), ("c", TWO)]
        assert "sheet 'About' is not used" in notes(listing)


def test_a_spreadsheet_that_is_damaged_or_too_large_is_refused(folder, monkeypatch):
    with pytest.raises(InputError, match="cannot be read as a spreadsheet"):
        read_text(folder, xlsx({"a": [["a.wav"]]})[:-40], "list.xlsx")
    with pytest.raises(InputError, match="past the limit of 20,000,000 cells"):
        read_text(folder, ods({"a": [["a.wav"]]}, repeats=(1_000_000, 90)), "list.ods")
    monkeypatch.setattr(spreadsheet, "MAX_UNZIPPED_BYTES", 1000)
    with pytest.raises(InputError, match="past the limit of 1,000 unzipped bytes"):
        read_text(folder, xlsx({"a": [["a.wav", "x" * 1000]]}), "list.xlsx")


def parquet(rows):
    pq.write_table(pa.Table.from_pylist(rows), buffer := io.BytesIO(), compression="zstd")
    return buffer.getvalue()


@pytest.mark.parametrize("cell", [str, lambda name: {"bytes": None, "path": name}])
def test_parquet_with_paths(folder, cell):
    rows = [{"audio": cell(name), "text": text, "features": [1.0]} for name, text in EXPECTED.items()]
    listing = read_text(folder, parquet(rows), "list.parquet")
    assert texts(listing, folder) == EXPECTED
    assert "Columns not used: features" in notes(listing)


@pytest.mark.parametrize(
    "cell",
    [
        wav,
        lambda seconds: {"bytes": wav(seconds), "path": None},
        lambda seconds: {"bytes": wav(seconds), "path": "../audio.wav"},
        lambda seconds: {"array": tone(seconds).tolist(), "sampling_rate": 8000},
    ],
)
def test_parquet_shards_with_embedded_audio(tmp_path, cell):
    def shard(*rows):
        return parquet(
            [{"file": "/gone/x.wav", "audio": seconds and cell(seconds), "sentence": text} for text, seconds in rows]
        )

    files = {
        "data/train-0.parquet": shard((ONE, 0.25), (TWO, 0.5)),
        "data/train-1.parquet": shard(("yes", 1), ("", None)),
    }
    source = write(tmp_path / "source", files | {"data/train-2.parquet": b"PAR1"})
    corpus = sstream.pack(source, tmp_path / "corpus")
    assert {row[1:] for row in contents(corpus).values()} == {(ONE, 0.25), (TWO, 0.5), ("yes", 1)}
    assert waveforms(corpus)[next(u.id for u in corpus if u.text == TWO)] == pytest.approx(tone(0.5), abs=1e-4)
    assert len(skipped(corpus)) == 2
    assert sstream.pack(source, tmp_path / "corpus") == corpus


@pytest.mark.parametrize("size", [MAX_LINE_CHARACTERS + 1, 6 * MAX_LINE_CHARACTERS])
def test_the_limit_on_text_holds_in_parquet(folder, size):
    with pytest.raises(InputError, match="the limit of 1,000,000 characters"):
        read_text(folder, parquet([{"path": "a.wav", "text": "x" * size}]), "list.parquet")
