"""Subtitles fit the sound of a transport stream, a sound track can be chosen, and what is left out is said."""

import io

import av
import numpy as np
import pytest
from av.stream import Disposition

import sstream
from shard_tools.audio.waveform import read_waveform
from shard_tools.errors import InputError
from tests.support.corpora import skipped, tone, waveforms
from tests.support.media import encode, level, sound_file
from tests.support.sources import write

RATE = 16000
PACKET_BYTES = 188
SECONDS = np.arange(12 * RATE) / RATE
BEEPS = tone(12, RATE) * (SECONDS % 4 >= 2) * (SECONDS % 4 < 3) + np.random.default_rng(0).normal(0, 0.002, 12 * RATE)


def cues(*starts):
    return "".join(
        f"{n + 1}\n00:00:{at:02d},000 --> 00:00:{at + 1:02d},000\nat {at}\n\n" for n, at in enumerate(starts)
    )


def levels_of_cues(folder, stream, *starts):
    corpus = sstream.pack(write(folder / "data", {"show.ts": stream, "show.srt": cues(*starts)}), folder / "corpus")
    return corpus, [level(sound) for sound in waveforms(corpus).values()]


def without_packets(stream, start, end):
    """Drop the packets between two shares of a transport stream."""
    first, last = (int(share * len(stream) / PACKET_BYTES) * PACKET_BYTES for share in (start, end))
    return stream[:first] + stream[last:]


def film(*tracks):
    """Return a Matroska file. A track is its loudness, its language and its disposition."""
    buffer = io.BytesIO()
    with av.open(buffer, "w", "matroska") as container:
        streams = [container.add_stream("flac", RATE, layout="mono") for _ in tracks]
        for stream, (_, language, disposition) in zip(streams, tracks, strict=True):
            stream.metadata["language"], stream.disposition = language, disposition
        for stream, (gain, _, _) in zip(streams, tracks, strict=True):
            frame = av.AudioFrame.from_ndarray(gain * tone(1, RATE)[None].astype(np.float32), "flt", "mono")
            frame.rate, frame.pts = RATE, 0
            container.mux([*stream.encode(frame), *stream.encode()])
    return buffer.getvalue()


@pytest.mark.parametrize(("video", "first"), [(False, 2), (True, 5)])
def test_times_count_from_the_start_of_the_picture_or_else_of_the_sound(tmp_path, video, first):
    stream = encode(BEEPS, "mpegts", "mp2", video=video, starts=[3], options={"output_ts_offset": "5000"})
    assert min(levels_of_cues(tmp_path, stream, first, first + 4)[1]) > 0.33


@pytest.mark.parametrize("codec", ["mp2", "aac"])
def test_lost_packets_shift_no_later_cue_and_skip_the_cue_that_they_hit(tmp_path, codec):
    stream = without_packets(encode(BEEPS, "mpegts", codec), 0.42, 0.62)
    corpus, levels = levels_of_cues(tmp_path, stream, 2, 6, 10)
    assert [each.text for each in corpus] == ["at 2", "at 10"]
    assert min(levels) > 0.32
    assert "has lost the packets" in skipped(corpus)["show-00000600-00000700"]


@pytest.mark.parametrize("clocks", [(0, 40000), (40000, 0)])
def test_spliced_streams_run_on_and_still_notice_a_loss(tmp_path, clocks):
    first, second = (encode(BEEPS, "mpegts", "mp2", starts=[clock]) for clock in clocks)
    (tmp_path / "show.ts").write_bytes(first + without_packets(second, 0.4, 0.6))
    assert len(read_waveform(tmp_path / "show.ts", RATE)) / RATE == pytest.approx(24, abs=0.3)


@pytest.mark.parametrize(("track", "gain"), [(None, 0.5), (0, 0.25), ("2", 1), ("FRA", 1), ("eng", 0.5)])
def test_a_sound_track_is_chosen_by_number_or_language_and_the_default_is_said(tmp_path, capsys, track, gain):
    tracks = (0.25, "eng", Disposition.comment), (0.5, "eng", Disposition(0)), (1, "fra", Disposition(0))
    corpus = sstream.pack(write(tmp_path / "data", {"film.mkv": film(*tracks)}), tmp_path / "corpus", track=track)
    assert level(waveforms(corpus)["film"]) == pytest.approx(gain * level(tone()), rel=0.01)
    said = "sound track 1 is used, and --track chooses among 0 (eng), 1 (eng), 2 (fra)"
    assert (said in capsys.readouterr().err) == (track is None)


def test_the_track_that_the_file_marks_is_the_default_and_another_is_a_change(tmp_path):
    source = write(
        tmp_path / "data", {"film.mkv": film((0.25, "eng", Disposition(0)), (1, "fra", Disposition.default))}
    )
    corpus = sstream.pack(source, tmp_path / "corpus")
    assert sstream.pack(source, corpus.location, track=1, append=True) == corpus
    with pytest.raises(InputError, match="with other audio"):
        sstream.pack(source, corpus.location, track=0, append=True)
    with pytest.raises(InputError, match=r"has no sound track 2\. Its tracks are: 0 \(eng\), 1 \(fra\)"):
        sstream.pack(source, tmp_path / "none", track=2)


def test_the_audio_outside_segments_is_said_however_they_overlap_and_on_a_rerun(tmp_path, capsys):
    table = "file,start,end,speaker,text\ntalk.wav,1,4,bob,a\ntalk.wav,3,5,ann,b\ntalk.wav,8,9,bob,c\n"
    source = write(tmp_path / "data", {"talk.wav": sound_file(BEEPS), "list.csv": table})
    for append in False, False, True:
        sstream.pack(source, tmp_path / "corpus", shard_size=1, append=append)
        assert "Left out 7.0 s outside the source's segments" in capsys.readouterr().err


def test_the_audio_in_pauses_is_said_and_so_is_none(tmp_path, capsys):
    source = write(tmp_path / "data", {"talk.wav": sound_file(np.pad(tone(2, RATE), 10 * RATE))})
    kept = sstream.pack(source, tmp_path / "cut", max_seconds=10).seconds
    assert kept < 10
    assert f"Left out {22 - kept:.1f} s in which no speech was found" in capsys.readouterr().err
    sstream.pack(source, tmp_path / "whole")
    assert "Left out 0 s" in capsys.readouterr().err
