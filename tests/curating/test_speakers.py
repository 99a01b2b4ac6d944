"""Speakers' turns: from RTTM files, from diarisation, and out again."""

import json

import numpy as np
import pytest
import scipy.sparse
import soundfile

import sstream
from shard_tools.audio.waveform import read_waveform
from shard_tools.errors import InputError
from sstream.steps.speakers.clustering import Voices, assign_speakers

TURNS = [(0.5, 2.5, "Anna"), (2.5, 2.0, "SPEAKER_01"), (5.0, 1.0, "Anna")]


def rttm(name, turns=TURNS):
    return "".join(
        f"SPEAKER {name} 1 {start:.3f} {seconds:.3f} <NA> <NA> {who} <NA> <NA>\n" for start, seconds, who in turns
    )


@pytest.fixture
def source(tmp_path):
    (tmp_path / "source").mkdir()
    soundfile.write(tmp_path / "source/my talk.wav", np.random.default_rng(0).normal(0, 0.1, 7 * 16000), 16000)
    return tmp_path / "source"


@pytest.mark.parametrize(
    ("file", "name", "encoding"),
    [
        ("my talk.rttm", "<NA>", "utf-8"),
        ("labels/all.RTTM", "my talk", "utf-16"),
        ("../turns.rttm", "my_talk", "utf-8-sig"),
    ],
)
def test_a_recording_is_cut_at_the_turns_of_an_rttm_file(source, tmp_path, file, name, encoding):
    (source / file).parent.mkdir(exist_ok=True)
    (source / file).write_text(";; a comment\n" + rttm(name).replace("\n", "\r\n"), encoding)
    corpus = sstream.pack(source, tmp_path / "corpus", rttm=source / file if file.startswith("..") else None)
    assert [(each.speaker, each.start, each.seconds, each.overlapped) for each in corpus] == [
        ("Anna", 0.5, 2.5, [[2.0, 2.5]]),
        ("Anna", 5.0, 1.0, None),
        ("my_talk-SPEAKER_01", 2.5, 2.0, [[0.0, 0.5]]),
    ]
    assert json.loads((tmp_path / "corpus/corpus.json").read_text())["version"] == 3


def test_overlapped_speech_has_no_weight_and_the_turns_can_be_exported(source, tmp_path):
    (source / "my talk.rttm").write_text(rttm("my_talk"))
    corpus = sstream.pack(source, tmp_path / "corpus")
    assert sstream.pack(source, tmp_path / "corpus") == corpus
    for keep_all, seconds in (False, 4.5), (True, 5.5):
        stream = sstream.Stream(sstream.Source(corpus, features="waveform", keep_all=keep_all))
        assert sum(float(batch.weights.sum()) for batch in stream) == 100 * seconds
    sstream.export(corpus, tmp_path / "out.rttm", format="rttm")
    assert (tmp_path / "out.rttm").read_text() == rttm("my_talk").replace("SPEAKER_01", "my_talk-SPEAKER_01")
    (tmp_path / "w.ctm").write_text(
        "my_talk 1 0.6 1.0 early 0.9\nmy_talk 1 2.2 0.25 late 0.9\nmy_talk 1 5.1 0.5 alone 0.9\n"
    )
    sstream.import_ctm(corpus, tmp_path / "w.ctm", layer="words")
    sstream.export(corpus, tmp_path / "nemo", layer="words", format="nemo")
    assert [json.loads(line)["text"] for line in (tmp_path / "nemo/manifest.jsonl").open()] == ["alone"]
    assert sstream.query(corpus, "SELECT count(overlapped) FROM utterances")[0][0].as_py() == 2
    assert len(sstream.pack(source, tmp_path / "whole", rttm=[])) == 1


def test_subtitles_keep_their_cues_and_get_speakers(source, tmp_path):
    (source / "my talk.rttm").write_text(rttm("my_talk"))
    (source / "my talk.srt").write_text(
        "1\n00:00:00,500 --> 00:00:02,000\nhello\n\n2\n00:00:02,800 --> 00:00:04,500\nthere\n"
    )
    found = [(each.speaker, each.text, each.overlapped) for each in sstream.pack(source, tmp_path / "corpus")]
    assert found == [("Anna", "hello", None), ("my_talk-SPEAKER_01", "there", [[0.0, 0.2]])]


@pytest.mark.parametrize(
    ("content", "message"), [("SPEAKER talk 1 0.5\n", "expected SPEAKER"), (rttm("a") + rttm("b"), "for no recording")]
)
def test_an_unusable_rttm_file_is_refused(source, tmp_path, content, message):
    (tmp_path / "t.rttm").write_text(content)
    with pytest.raises(InputError, match=message):
        sstream.pack(source, tmp_path / "corpus", rttm=tmp_path / "t.rttm")


@pytest.mark.parametrize("speakers", [1, 2, 6])
def test_the_number_of_speakers_is_found(speakers):
    rng = np.random.default_rng(speakers)
    truth, stretch = np.repeat(rng.integers(speakers, size=60), 5), np.repeat(np.arange(60), 5)
    embeddings = np.eye(16)[truth] + rng.normal(0, 0.12, (300, 16))
    embeddings[7] = np.eye(16)[15]  # a cough
    embeddings /= np.linalg.norm(embeddings, axis=1, keepdims=True)
    found = assign_speakers(
        Voices(0.5 * (np.arange(300)[:, None] + [0, 1]), stretch, embeddings, scipy.sparse.csr_array((300, 3)), [])
    )
    assert len(set(found)) == len(set(zip(found, truth, strict=True))) == speakers


def test_diarisation_finds_the_turns_of_two_readers(real_speech_files, tone_model, tmp_path):
    one, two = (read_waveform(file, 16000) for file in real_speech_files[:2])
    parts = [one[: 5 * 16000], two[: 5 * 16000], one[-5 * 16000 :], two[-5 * 16000 :]]
    soundfile.write(file := tmp_path / "talk.wav", np.concatenate(parts), 16000)
    corpus = sstream.pack(file, tmp_path / "corpus", diarize=True)
    middles = [(each.speaker, each.start + each.seconds / 2) for each in corpus]
    assert {(speaker, middle // 5 % 2) for speaker, middle in middles} == {("talk-speaker1", 0), ("talk-speaker2", 1)}
    assert corpus.seconds > 16
    [text] = sstream.transcribe(tone_model, file, diarize=True, format="rttm")
    assert sorted(line.split()[7] for line in text.splitlines()) == [each.speaker for each in corpus]
