import json

import pytest

import sstream
from shard_tools.errors import InputError
from tests.support.sources import notes, read, segments, texts, wav, write

ONE, TWO = "good morning to you", "see you next week"
CUES = [(0.5, 1.5, ONE), (2, 3.25, TWO)]


@pytest.fixture
def folder(tmp_path):
    return write(tmp_path / "data", {"talk.wav": wav(4)})


def test_timit(tmp_path):
    def utterance(name, text):
        words = "".join(f"{500 * n} {500 * n + 500} {word}\n" for n, word in enumerate(text.split(), 1))
        return {
            f"{name}.WAV": wav(0.5),
            f"{name}.TXT": f"0 4000 {text}.\n",
            f"{name}.WRD": words,
            f"{name}.PHN": "0 9 h#",
        }

    listing = read(write(tmp_path, utterance("TRAIN/DR1/FCJF0/SA1", ONE) | utterance("TEST/DR2/MABC1/SA1", TWO)))
    assert [(entry.id, entry.speaker, entry.span, entry.text) for entry in listing] == [
        ("TRAIN/DR1/FCJF0/SA1", "FCJF0", None, f"{ONE}."),
        ("TEST/DR2/MABC1/SA1", "MABC1", None, f"{TWO}."),
    ]
    assert not listing.skipped
    (tmp_path / "TEST/DR2/MABC1/SA1.TXT").unlink()
    assert segments(read(tmp_path / "TEST")) == [(0.062, 0.312, TWO)]


@pytest.mark.parametrize(
    "text",
    [
        f"4000 12000 {ONE}\n16000 26000 {TWO}",
        f"500 1500 {ONE}\n2000 3250 {TWO}",
        f"0.5 1.5 {ONE}\n2 3.25 {TWO}",
        f"[00:00:00.500 --> 00:00:01.500]   {ONE}\n[00:00:02.000 --> 00:00:03.250]   {TWO}",
        f"[0.50s -> 1.50s]  {ONE}\n[2.00s -> 3.25s]  {TWO}",
    ],
)
def test_times_before_the_text_in_any_unit(folder, text):
    assert segments(read(write(folder, {"talk.txt": text}))) == CUES


@pytest.mark.parametrize("text", ["1 2 buckle my shoe", "0 1000 2000", "1000 3000 and 5000 men", "1.5 2.5 or more"])
def test_spoken_numbers_are_no_times(folder, text):
    assert texts(read(write(folder, {"talk.txt": text})), folder) == {"talk.wav": text}


@pytest.mark.parametrize(("channels", "sides"), [(2, [0, 1]), (1, [None, None])])
def test_fisher(tmp_path, channels, sides):
    text = f"# fe_03_00001.sph\n# Transcribed at the LDC\n\n0.50 1.50 A: {ONE} \n\n2.00 3.25 B: {TWO}\n\n3.3 3.5 A: \n"
    files = {"audio/000/fe_03_00001.sph": wav(4, channels), "trans/000/fe_03_00001.txt": text}
    listing = read(write(tmp_path, files))
    assert segments(listing) == CUES
    assert [(e.speaker, e.channel) for e in listing] == [("fe_03_00001-A", sides[0]), ("fe_03_00001-B", sides[1])]


@pytest.mark.parametrize("line", ["sw2001A-ms98-a-0001 {:.6f} {:.6f} {}\n", "Ses01F_F000 [{:08.4f}-{:08.4f}]: {}\n"])
def test_a_key_before_the_times_is_not_a_word(folder, line):
    assert segments(read(write(folder, {"talk.txt": "".join(line.format(*cue) for cue in CUES)}))) == CUES


@pytest.mark.parametrize("source", ["", "train/transcripts.txt"])
def test_mls(tmp_path, source):
    files = {
        "train/audio/40/77/40_77_000000.flac": None,
        "train/audio/41/78/41_78_000000.flac": None,
        "train/transcripts.txt": f"40_77_000000\t{ONE}\n41_78_000000\t{TWO}\n",
        "train/segments.txt": "".join(
            f"{key}_000000\thttp://a.test/b.mp3\t71.5\t71.75\n" for key in ("40_77", "41_78")
        ),
        "train/limited_supervision/9hr/handles.txt": "40_77_000000\n",
        "metainfo.txt": "SPEAKER | GENDER | PARTITION | BOOK ID | TITLE\n40 | F | train | 77 | A Tale\n",
    }
    listing = read(write(tmp_path, files) / source)
    assert [(entry.speaker, entry.span, entry.text) for entry in listing] == [("40", None, ONE), ("41", None, TWO)]
    assert not listing.skipped


SEGMENTS = [{"id": n, "start": start, "end": end, "text": f" {text}"} for n, (start, end, text) in enumerate(CUES)]
WORDS = [
    {"text": f" {word}", "timestamp": [start + n * (end - start) / 4, start + (n + 1) * (end - start) / 4]}
    for start, end, text in CUES
    for n, word in enumerate(text.split())
]
OFFSETS = [{"offsets": {"from": int(1000 * a), "to": int(1000 * b)}, "text": text} for a, b, text in CUES]
WHISPER_FILES = {
    "talk.json": json.dumps({"text": f" {ONE} {TWO}", "segments": SEGMENTS, "language": "en"}),
    "talk.jsonl": "\n".join(map(json.dumps, SEGMENTS)),
    "Talk.json": json.dumps(SEGMENTS, indent=2),
    "talk.wav.json": json.dumps({"params": {"model": "base.bin"}, "transcription": OFFSETS}, indent="\t"),
    "TALK.json": json.dumps({"speakers": [], "chunks": [{"timestamp": cue[:2], "text": cue[2]} for cue in CUES]}),
    "talk.tsv": f"start\tend\ttext\n500\t1500\t{ONE}\n2000\t3250\t{TWO}\n",
    "tAlk.json": json.dumps([{"start": a, "duration": b - a, "text": text, "language": "en"} for a, b, text in CUES]),
    "taLk.json": json.dumps([{"start_time": 1000 * a, "end_time": 1000 * b, "text": text} for a, b, text in CUES]),
    "talk.JSON": json.dumps({"text": f"{ONE} {TWO}", "chunks": WORDS}),
}


@pytest.mark.parametrize("name", WHISPER_FILES)
def test_json_of_whisper_tools(folder, name):
    write(folder, {name: WHISPER_FILES[name]})
    assert segments(read(folder)) == segments(read(folder / name)) == CUES


def test_of_all_formats_of_whisperx_the_timed_ones_are_used_unless_the_text_was_corrected(folder):
    lines = [f"[SPEAKER_0{n}]: {text}" for n, text in enumerate([ONE, TWO])]
    srt = f"1\n00:00:00,500 --> 00:00:01,500\n{lines[0]}\n\n2\n00:00:02,000 --> 00:00:03,250\n{lines[1]}\n"
    listing = read(
        write(folder, {"talk.txt": "\n".join(lines), "talk.srt": srt, "talk.json": WHISPER_FILES["talk.json"]})
    )
    assert segments(listing) == CUES
    assert [entry.speaker for entry in listing] == ["talk-SPEAKER_00", "talk-SPEAKER_01"]
    assert texts(read(write(folder, {"talk.txt": "good evening"})), folder) == {"talk.wav": "good evening"}


@pytest.mark.parametrize(
    ("content", "text"), [({"start": 71.5, "end": 75.5, "text": ONE}, ONE), ([{"text": ONE}, {"text": TWO}], None)]
)
def test_json_beside_a_clip_gives_all_of_its_text_or_none(folder, content, text):
    assert [(e.span, e.text) for e in read(write(folder, {"talk.json": json.dumps(content)}))] == [(None, text)]


def test_timit_that_was_resampled(folder):
    assert [(e.span, e.text) for e in read(write(folder, {"talk.txt": f"0 64000 {ONE}"}))] == [(None, ONE)]


def test_json_that_names_its_audio_is_cut_into_its_segments_too(folder):
    write(folder, {"all.json": json.dumps({"audio": "talk.wav", "text": f"{ONE} {TWO}", "segments": SEGMENTS})})
    assert segments(read(folder)) == CUES


@pytest.mark.parametrize("end", [30, None])
def test_the_last_segment_of_whisper_ends_with_the_audio(folder, end):
    write(folder, {"talk.json": json.dumps({"chunks": [{"timestamp": [1, end], "text": ONE}]})})
    assert [(u.start, u.seconds, u.text) for u in sstream.pack(folder, folder.parent / "c", strict=True)] == [
        (1, 3, ONE)
    ]


def test_the_speakers_of_whisperx_belong_to_their_recording(folder):
    text = json.dumps({"segments": [SEGMENTS[0] | {"speaker": "SPEAKER_00"}], "word_segments": []})
    listing = read(write(folder, {"talk.json": text, "other.json": text, "other.wav": wav(4)}))
    assert [entry.speaker for entry in listing] == ["other-SPEAKER_00", "talk-SPEAKER_00"]


def test_a_faulty_segment_is_named(folder):
    with pytest.raises(InputError, match=r"talk\.json, line 1: expected a segment"):
        read(write(folder, {"talk.json": json.dumps({"segments": [SEGMENTS[0], {"start": 2}]})}))


def test_our_own_json_reads_back(tmp_path):
    rows = f"id,file,speaker,channel,start,end,text\nu1,my call.wav,a b,1,0.5,1.5,{ONE}\nu2,my call.wav,c,0,2,3,\n"
    files = {"my call.wav": wav(4, 2), "b.wav": wav(1), "list.csv": rows + f"u3,b.wav,c,,0,1,{TWO}"}
    folder = write(tmp_path / "data", files)
    before = list(read(folder))
    sstream.export(sstream.pack(folder, tmp_path / "corpus"), tmp_path / "all.json", format="json")
    (folder / "list.csv").unlink()
    exported = (tmp_path / "all.json").read_text()
    assert list(read(write(folder, {"all.json": exported}))) == before
    write(folder, {"all.json": exported.replace('"ok"', '"repetition"')})
    assert [entry.text for entry in read(folder)] == [None] * 3


CHAT = "@UTF8\n@Begin\n@Participants:\tMOT Mother, CHI Target_Child\n@Media:\ttalk, audio\n{}\n@End\n"


@pytest.mark.parametrize(
    ("written", "spoken"),
    [
        ("<I want> [/] I want &-um (.) a cookie [* s] . [+ bch]", "I want I want um a cookie ."),
        ("he 0is goed [: went] &=laughs (be)cause [=! cries] ?", "he goed cause ?"),
        ("+< Mummy ‡ xxx ice+cream in New_York@s:eng +...", "Mummy , <unk> ice cream in New York ..."),
        ("⌈ ↑oh: ⌉ \x15500_900\x15\n\t&*CHI:yeah °no° +/.", "oh no ."),
        ("xxx .", None),
    ],
)
def test_the_codes_of_chat_are_not_words(folder, written, spoken):
    start = 900 if "\x15" in written else 500
    lines = f"*MOT:\t{written} \x15{start}_1500\x15\n%com:\tat home\n*CHI:\t0 [=! nods] . \x152000_3000\x15"
    listing = read(write(folder, {"session.cha": CHAT.format(lines)}))
    assert [(entry.speaker, entry.span, entry.text) for entry in listing] == [("talk-MOT", (0.5, 1.5), spoken)]


def test_chat_without_times(folder):
    write(folder, {"talk.cha": CHAT.format("*MOT:\thello .\n*CHI:\thi !")})
    assert [(entry.id, entry.span, entry.text) for entry in read(folder)] == [("talk", None, "hello . hi !")]
    listing = read(write(folder, {"talk.cha": CHAT.format("*MOT:\thello . \x15500_900\x15\n*CHI:\thi !")}))
    assert segments(listing) == [(0.5, 0.9, "hello .")]
    assert "line 6: 'hi !' has no times" in listing.skipped[0].reason


@pytest.mark.parametrize(("text", "message"), [("hello", "not a CHAT file"), ("*MOT:\ta [: b .", "line 1: a code")])
def test_faults_in_chat_are_named(folder, text, message):
    with pytest.raises(InputError, match=message):
        read(write(folder, {"talk.cha": text}))


def region(key, cue, kind, name, **value):
    times = {"start": cue[0], "end": cue[1], "channel": 0} if cue else {}
    return {"id": key, "type": kind, "from_name": name, "to_name": "audio", "value": times | value}


def task(audio, *results):
    rejected = {"was_cancelled": True, "result": [region("x", None, "textarea", "transcription", text=["no"])]}
    annotations = [{"was_cancelled": False, "result": list(results)}, rejected] if results else []
    return {"id": 7, "data": {"audio": audio, "text": "a machine's guess"}, "annotations": annotations}


@pytest.mark.parametrize(
    "audio",
    ["/data/upload/3/177ee07a-my_a.wav", "/data/local-files/?d=clips/my%20a.wav", "https://a.test/my%20a.wav?sig=1"],
)
@pytest.mark.parametrize("source", ["", "export.json"])
def test_label_studio_with_whole_files(tmp_path, audio, source):
    comment = region("c", None, "textarea", "comment", text=["a dog barks here"])
    tasks = [task(audio, comment, region("t", None, "textarea", "transcription", text=[ONE])), task("/data/b.wav")]
    listing = read(write(tmp_path, {"clips/my a.wav": None, "b.wav": None, "export.json": json.dumps(tasks)}) / source)
    assert texts(listing, tmp_path) == {"clips/my a.wav": ONE, "b.wav": None}


def test_label_studio_with_regions(folder):
    results = [region("n", (3.5, 4), "labels", "labels", labels=["Noise"])]
    for n, cue in enumerate(CUES):
        results.append(region(n, cue, "labels", "labels", labels=[f"Speaker {n}"]))
        results.append(region(n, cue, "textarea", "transcription", text=[cue[2]]))
    listing = read(write(folder, {"export.json": json.dumps([task("/data/upload/1/talk.wav", *results)])}))
    assert segments(listing) == CUES
    assert [entry.speaker for entry in listing] == ["talk-Speaker 0", "talk-Speaker 1"]


@pytest.mark.parametrize("count", [1, 2])
def test_label_studio_in_its_short_form(folder, count):
    labels = [{"start": start, "end": end, "labels": ["Speech"]} for start, end, _ in CUES[:count]]
    item = {"audio": "talk.wav", "id": 1, "annotation_id": 4, "labels": labels, "transcription": [ONE, TWO]}
    write(folder, {"export.json": json.dumps([item | ({"transcription": ONE} if count == 1 else {})])})
    assert segments(read(folder)) == CUES[:count]


@pytest.mark.parametrize("documents", [1, 2])
def test_peoples_speech(tmp_path, documents):
    names = [[f"doc{n}/part_{k}.flac" for k in (0, 1)] for n in range(documents)]
    data = [{"duration_ms": [250, 250], "label": [ONE, TWO], "name": each} for each in names]
    lines = [json.dumps({"identifier": "doc", "audio_document_id": "doc.mp3", "training_data": one}) for one in data]
    expected = {f"clean/{name}": text for each in names for name, text in zip(each, [ONE, TWO], strict=True)}
    write(tmp_path, dict.fromkeys(expected) | {"clean.json": "\n".join(lines)})
    assert texts(read(tmp_path / "clean.json"), tmp_path) == texts(read(tmp_path), tmp_path) == expected


def test_fleurs(tmp_path):
    def row(number, name, text):
        letters = " ".join(text.replace(" ", "|")) + " |"
        return f'{number}\t{name}.wav\t"{text.title()}," I said.\t{text} i said\t{letters}\t2000\tFEMALE\n'

    rows = {"dev.tsv": row(7, 101, ONE) + row(7, 102, ONE) + row(8, 103, TWO), "test.tsv": row(9, 104, TWO)}
    audio = dict.fromkeys(["audio/dev/101.wav", "audio/dev/102.wav", "audio/dev/103.wav", "audio/test/104.wav"])
    listing = read(write(tmp_path, rows | audio))
    expected = [(str(101 + n), f"{text} i said") for n, text in enumerate([ONE, ONE, TWO, TWO])]
    assert [(entry.speaker, entry.text) for entry in listing] == expected
    assert "3 in dev, 1 in test" in notes(listing)
