"""Audio is read by its content and its decoded samples, whatever its name and its headers say."""

import gc
import io
import itertools
import tracemalloc

import numpy as np
import psutil
import pytest
import soundfile

import sstream
from shard_tools.audio import recording
from shard_tools.audio.limits import AudioError
from shard_tools.audio.recording import open_recording
from shard_tools.audio.waveform import is_audio_file, read_waveform
from shard_tools.errors import InputError
from shard_tools.packing import clips
from tests.support.corpora import skipped, tone, waveforms
from tests.support.media import encode, level, sound_file

RATE = 16000
SOUND = 0.6 * tone(4, RATE) + np.random.default_rng(0).normal(0, 0.02, 4 * RATE)

WITH_LENGTH = {
    "wav": lambda: sound_file(SOUND),
    "rf64": lambda: sound_file(SOUND, "RF64"),
    "w64": lambda: sound_file(SOUND, "W64"),
    "aiff": lambda: sound_file(SOUND, "AIFF"),
    "au": lambda: sound_file(SOUND, "AU"),
    "caf": lambda: sound_file(SOUND, "CAF"),
    "sphere": lambda: sound_file(SOUND, "NIST"),
    "gsm in wav": lambda: sound_file(SOUND[::2], subtype="GSM610", rate=8000),
    "flac": lambda: sound_file(SOUND, "FLAC"),
    "vorbis": lambda: sound_file(SOUND, "OGG"),
    "opus": lambda: encode(SOUND, "ogg", "libopus"),
    "mp3": lambda: encode(SOUND, "mp3", "libmp3lame"),
    "m4a": lambda: encode(SOUND, "ipod", "aac"),
    "alac": lambda: encode(SOUND, "ipod", "alac"),
    "webm": lambda: encode(SOUND, "webm", "libopus"),
    "wma": lambda: encode(SOUND, "asf", "wmav2"),
    "mov": lambda: encode(SOUND, "mov", "aac", video=True),
    "avi": lambda: encode(SOUND, "avi", "pcm_s16le", video=True),
    "flv": lambda: encode(SOUND, "flv", "aac"),
}
STREAMS = {
    "piped wav": lambda: encode(SOUND, "wav", "pcm_s16le", piped=True),
    "piped flac": lambda: encode(SOUND, "flac", "flac", piped=True),
    "piped mp3": lambda: encode(SOUND, "mp3", "libmp3lame", piped=True),
    "piped webm": lambda: encode(SOUND, "webm", "libopus", piped=True),
    "aac": lambda: encode(SOUND, "adts", "aac"),
    "raw gsm": lambda: sound_file(SOUND[::2], "RAW", "GSM610", rate=8000),
    "transport stream": lambda: encode(SOUND, "mpegts", "aac"),
}
FILES = WITH_LENGTH | STREAMS


def pack_files(folder, files, **options):
    for name, data in files.items():
        (folder / name).write_bytes(data)
    (folder / "wav.scp").write_text("".join(f"{name} {name}\n" for name in files))
    return sstream.pack(folder, folder / "corpus", **options)


def decoded(data):
    with open_recording(data) as opened:
        return opened.read(*opened.sample_range(None)).mean(axis=1), opened


@pytest.mark.parametrize("kind", FILES)
def test_each_format_is_read_whole_alone_and_joined_whatever_its_name(tmp_path, kind):
    data = FILES[kind]()
    corpus = pack_files(tmp_path, {"one.mp3": data, "two.dat": data + data}, strict=True)
    assert is_audio_file(tmp_path / "two.dat")
    assert [u.seconds for u in corpus] == [pytest.approx(4, abs=0.15), pytest.approx(8, abs=0.3)]
    for utterance, waveform in zip(corpus, waveforms(corpus, RATE).values(), strict=True):
        assert len(waveform) == pytest.approx(utterance.seconds * RATE, abs=1)
        assert level(waveform) == pytest.approx(level(SOUND), rel=0.15)


@pytest.mark.parametrize("kind", WITH_LENGTH)
def test_a_file_that_is_cut_short_is_reported(kind):
    data = FILES[kind]()
    with pytest.raises(AudioError, match="is cut short"):
        decoded(data[: len(data) * 6 // 10])


def test_files_of_other_rates_and_formats_are_joined():
    stereo = np.column_stack([tone(1, 44100)] * 2)
    samples, opened = decoded(sound_file(SOUND) + sound_file(stereo, "FLAC", rate=44100) + FILES["mp3"]())
    assert (opened.rate, len(samples) / RATE) == (RATE, pytest.approx(9, abs=0.01))
    assert np.allclose(samples[: 4 * RATE], SOUND, atol=1e-4)
    assert np.argmax(np.abs(np.fft.rfft(samples[4 * RATE : 5 * RATE]))) == 440


def test_frames_that_do_not_decode_become_silence_unless_they_are_many():
    data = FILES["m4a"]()
    start = data.index(b"mdat") + 8000
    samples, opened = decoded(data[:start] + b"\xfe" * 1000 + data[start + 1000 :])
    assert (len(samples), len(opened.notes)) == (len(decoded(data)[0]), 1)
    with pytest.raises(AudioError, match="is damaged"):
        decoded(data[:start] + b"\xfe" * 16000 + data[start + 16000 :])


@pytest.mark.parametrize("kind", ["flac", "opus", "webm", "wma"])
def test_a_hole_in_the_middle_is_reported(kind):
    data = bytearray(FILES[kind]())
    start, end = len(data) * 3 // 10, len(data) * 7 // 10
    data[start:end] = bytes(end - start)
    with pytest.raises(AudioError):
        decoded(bytes(data))


def test_big_endian_wav_is_read_alone_and_refused_when_joined():
    data = sound_file(SOUND, endian="BIG")
    assert np.allclose(decoded(data)[0], SOUND, atol=1e-4)
    with pytest.raises(AudioError, match="big-endian"):
        decoded(data + data)


def test_amr_keeps_its_pauses():
    speech, pause = b"\x3c" + bytes(range(31)), b"\x7c"
    samples, opened = decoded(b"#!AMR\n" + pause * 25 + speech * 50 + pause * 100 + speech * 25)
    assert (opened.rate, len(samples)) == (8000, 4 * 8000)
    assert [bool(half.any()) for half in samples.reshape(8, -1)] == [0, 1, 1, 0, 0, 0, 0, 1]


def test_a_muted_stretch_of_a_browser_recording_keeps_later_times():
    samples, _ = decoded(encode(tone(1, RATE), "matroska", "pcm_s16le", starts=(0, 3)))
    assert [round(level(second), 1) for second in samples.reshape(4, RATE)] == [0.4, 0, 0, 0.4]


def with_data_size(data, size):
    at = data.index(b"data") + 4
    return (
        data[:4]
        + (size and size + at - 4).to_bytes(4, "little")
        + data[8:at]
        + size.to_bytes(4, "little")
        + data[at + 4 :]
    )


@pytest.mark.parametrize("seconds", [0, 0.5, 3.5, 4.02, 4.9])
def test_a_wav_header_with_the_wrong_size_loses_nothing(tmp_path, capsys, seconds):
    corpus = pack_files(tmp_path, {"a": with_data_size(sound_file(SOUND), 2 * round(seconds * RATE))}, strict=True)
    assert np.allclose(waveforms(corpus, RATE)["a"], SOUND, atol=1e-4)
    assert "header" in capsys.readouterr().err


@pytest.mark.parametrize("tail", [b"LIST" + (4000).to_bytes(4, "little") + b"x" * 4000, b"TAG" + b"x" * 125, bytes(9)])
def test_metadata_after_the_audio_is_not_audio(tail):
    samples, opened = decoded(sound_file(SOUND) + tail)
    assert (len(samples), opened.notes) == (len(SOUND), set())


@pytest.mark.parametrize("count", [RATE, 4 * RATE + 100, 4 * RATE + 8000])
def test_a_flac_header_with_the_wrong_count_loses_nothing(count):
    data = sound_file(SOUND, "FLAC")
    assert np.allclose(decoded(data[:22] + count.to_bytes(4) + data[26:])[0], SOUND, atol=1e-4)


def variable_rate_mp3_without_a_length():
    data = sound_file(np.concatenate([SOUND[:RATE], np.zeros(5 * RATE)]), "MP3", bitrate_mode="VARIABLE")
    return data[data.index(data[:2], data.index(b"LAME")) :]


def test_an_mp3_without_a_length_is_packed_whole_and_a_stored_one_reads_as_before(tmp_path):
    data = variable_rate_mp3_without_a_length()
    as_libsndfile_reads_it = soundfile.read(io.BytesIO(data), dtype="float32")[0]
    assert len(as_libsndfile_reads_it) < 4 * RATE
    assert np.array_equal(read_waveform(data, RATE), as_libsndfile_reads_it)
    assert len(waveforms(pack_files(tmp_path, {"a": data}), RATE)["a"]) == pytest.approx(6 * RATE, abs=0.15 * RATE)


def test_a_stream_that_libsndfile_reads_whole_keeps_its_bytes(tmp_path):
    corpus = pack_files(tmp_path, {"a": (data := FILES["piped mp3"]())})
    assert corpus.audio(corpus.shards[0], next(iter(corpus))) == data


@pytest.mark.parametrize("kind", ["mp3", "m4a"])
def test_segments_are_exact_and_their_recording_is_decoded_once(tmp_path, monkeypatch, kind):
    calls = []
    monkeypatch.setattr(clips, "decode_parts", lambda *given: calls.append(1) or recording.decode_parts(*given))
    (tmp_path / "segments").write_text("".join(f"u{n} a {n / 4} {n / 4 + 0.25}\n" for n in range(16)))
    corpus = pack_files(tmp_path, {"a": FILES[kind]()}, shard_size=2)
    whole = read_waveform(tmp_path / "a", RATE)[: 4 * RATE]
    assert np.abs(np.concatenate(list(waveforms(corpus, RATE).values())) - whole).max() < 1e-3
    assert len(calls) == 1


def test_the_segments_before_a_cut_are_kept(tmp_path):
    (tmp_path / "segments").write_text("early a 0 1\nlate a 1.5 2.2\n")
    corpus = pack_files(tmp_path, {"a": sound_file(SOUND)[: 4 * RATE]})
    assert ([u.id for u in corpus], "is cut short" in skipped(corpus)["late"]) == (["early"], True)


@pytest.mark.parametrize(("bits", "subtype"), [(16, "FLOAT"), (24, "FLOAT"), (32, "DOUBLE")])
def test_floats_at_integer_scale_get_one_gain_for_the_whole_file(tmp_path, capsys, bits, subtype):
    sound = np.concatenate([SOUND[:RATE] / 500, SOUND[:RATE]])
    (tmp_path / "segments").write_text("quiet a 0 1\nloud a 1 2\n")
    corpus = pack_files(tmp_path, {"a": sound_file(sound * 2 ** (bits - 1), subtype=subtype)})
    assert np.allclose(np.concatenate(list(waveforms(corpus, RATE).values())), sound, atol=1e-6)
    assert "For 2 utterances, the float samples are at the scale of integers" in capsys.readouterr().err


@pytest.mark.parametrize("format", ["WAV", "FLAC", "MP3"])
def test_channels_in_opposite_phase_do_not_cancel(tmp_path, capsys, format):
    corpus = pack_files(tmp_path, {"a": sound_file(np.column_stack([SOUND, -SOUND]), format)})
    for waveform in waveforms(corpus, RATE)["a"], read_waveform(tmp_path / "a", RATE):
        assert level(waveform) == pytest.approx(level(SOUND), rel=0.02)
    assert "opposite phase" in capsys.readouterr().err


@pytest.mark.parametrize(
    "playlist",
    [
        "ffconcat version 1.0\nfile good.wav\n",
        "#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXTINF:4,\n{folder}/good.wav\n#EXT-X-ENDLIST\n",
    ],
)
def test_a_playlist_is_never_followed(tmp_path, monkeypatch, playlist):
    monkeypatch.chdir(tmp_path)
    corpus = pack_files(tmp_path, {"good.wav": sound_file(SOUND), "a.m3u8": playlist.format(folder=tmp_path).encode()})
    assert "is not readable audio" in skipped(corpus)["a.m3u8"]


def test_files_without_sound_are_told_apart(tmp_path):
    others = {
        "notes": b"ID3 tags\n",
        "wide": "a b\n".encode("utf-16"),
        "photo": b"\0\0\0\x18ftypheic" + bytes(40),
    }
    corpus = pack_files(tmp_path, others | {"film": encode(None, "mp4", None, video=True), "a": sound_file(SOUND)})
    assert skipped(corpus)["film"].endswith("has no sound track")
    assert not any(is_audio_file(tmp_path / name) for name in [*others, "missing"])
    (tmp_path / "empty.M4A").touch()
    assert is_audio_file(tmp_path / "empty.M4A")


def test_compressed_audio_past_the_limit_is_refused_before_it_is_decoded(tmp_path):
    (tmp_path / "long").write_bytes(encode(np.zeros(1210 * 4000), "flac", "flac", rate=4000, piped=True))
    (tmp_path / "wav.scp").write_text("a long\n")
    (tmp_path / "text").write_text("a hello\n")
    with pytest.raises(InputError, match="past the limit of 1200 s"):
        sstream.pack(tmp_path, tmp_path / "corpus")
    tracemalloc.start()
    with pytest.raises(AudioError, match="past the limit of 1200 s"):
        read_waveform(tmp_path / "long", RATE)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4e6


@pytest.mark.parametrize("kind", ["wav", "flac", "opus", "mp3", "m4a", "webm", "wma", "aac", "caf", "sphere"])
def test_a_damaged_file_gives_audio_or_a_reason(kind):
    rng, data = np.random.default_rng(0), FILES[kind]()
    for reach, cut in itertools.product([64, 600, len(data)], [None, 30, 3000]):
        damaged = np.frombuffer(data, np.uint8).copy()
        damaged[rng.integers(0, reach, 4)] = rng.integers(0, 256, 4)
        try:
            assert np.isfinite(decoded(damaged[:cut].tobytes())[0]).all()
        except AudioError as error:
            assert str(error).split()[0] in ("is", "has", "claims", "holds")


def test_decoding_leaves_no_threads_for_which_a_forked_worker_would_wait():
    data, process = encode(np.zeros(16000, np.float32), "mp4", "aac"), psutil.Process()
    gc.disable()
    try:
        before = {thread.id for thread in process.threads()}
        decoded(data)
        assert {thread.id for thread in process.threads()} <= before
    finally:
        gc.enable()
