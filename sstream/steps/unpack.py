"""Export a corpus as a Kaldi data directory, or as lhotse manifests. Each utterance becomes a recording."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import groupby
from pathlib import Path

from shard_tools.audio import encode_audio, open_recording, read_waveform
from shard_tools.corpus import Corpus, Utterance
from shard_tools.disk_table import DiskTable
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.matrices import decode_matrix
from shard_tools.sources.records import plain_name
from shard_tools.storage import open_output
from sstream.kaldi.tables import encode_matrix
from sstream.progress import Progress
from sstream.steps.transcripts import shard_transcripts

_LHOTSE_FILES = "recordings.jsonl.gz", "supervisions.jsonl.gz", "cuts.jsonl.gz"


def write_kaldi_directory(corpus: Corpus, folder: Path) -> None:
    """Write a data directory with sorted tables, as Kaldi needs. Audio becomes 16-bit WAV, the only kind it reads."""
    folder, table, by_speaker = _new_folder(folder), DiskTable(), DiskTable()
    for name, utterance, text, data in _utterances(corpus, None):
        key = plain_name(utterance.id)
        speaker = plain_name(utterance.speaker)
        if rate := utterance.sample_rate:
            wav = encode_audio(read_waveform(data, rate), rate, format="WAV")
            lines = {"wav.scp": _write(folder / "audio" / f"{name}.wav", wav)}
        else:
            path = _write(folder / "features" / f"{name}.ark", encode_matrix(key, decode_matrix(data)))
            lines = {"feats.scp": f"{path}:{len(key.encode()) + 1}"}
        lines |= {"utt2spk": speaker, "utt2dur": f"{utterance.seconds:.6g}"} | ({} if text is None else {"text": text})
        if not table.add(key, lines):
            raise InputError(f"two ids are both {key} once their spaces are replaced, as Kaldi needs")
        by_speaker.add(key, speaker, f"{speaker}\0{key}")
    with ExitStack() as stack:
        files = {"spk2utt": stack.enter_context(open_output(folder / "spk2utt"))}
        for speaker, pairs in groupby(by_speaker.items(), key=lambda pair: pair[1]):
            files["spk2utt"].write(f"{speaker} {' '.join(key for key, _ in pairs)}\n".encode())
        for key, lines in table.items():
            for name, value in lines.items():
                files[name] = files.get(name) or stack.enter_context(open_output(folder / name))
                files[name].write(f"{key} {value}\n".encode())


def write_lhotse_manifests(corpus: Corpus, folder: Path, words: Layer | None) -> None:
    """Write lhotse manifests, with audio as mono FLAC. The text comes from the layer `words`, or else the corpus."""
    folder = _new_folder(folder)
    with ExitStack() as stack:
        files = [stack.enter_context(open_output(folder / name)) for name in _LHOTSE_FILES]
        for name, utterance, text, data in _utterances(corpus, words):
            if not (rate := utterance.sample_rate):
                raise InputError(f"{corpus.location} holds features and no audio: export it with --format kaldi")
            with open_recording(data) as stored:
                samples = stored.file.frames
                is_fit = (stored.file.format, stored.file.channels) == ("FLAC", 1)
            if not is_fit:
                waveform = read_waveform(data, rate)
                samples, data = len(waveform), encode_audio(waveform, rate)
            source = {"type": "file", "channels": [0], "source": _write(folder / "audio" / f"{name}.flac", data)}
            common = {"id": utterance.id, "duration": samples / rate}
            audio = {"sources": [source], "sampling_rate": rate, "num_samples": samples, "channel_ids": [0]}
            recording = common | audio
            common |= {"start": 0, "channel": 0}
            supervision = common | {"recording_id": utterance.id, "speaker": utterance.speaker}
            supervision |= {} if text is None else {"text": text}
            cut = common | {"supervisions": [supervision], "recording": recording, "type": "MonoCut"}
            for file, item in zip(files, (recording, supervision, cut), strict=True):
                file.write(json.dumps(item).encode() + b"\n")


def _utterances(corpus: Corpus, words: Layer | None) -> Iterator[tuple[str, Utterance, str | None, bytes]]:
    """Yield (file name, utterance, text, audio). The name is made of numbers, since an id may not be a valid path."""
    with Progress("Exporting", len(corpus.shards)) as progress:
        for position, shard in enumerate(corpus.shards):
            pairs = zip(corpus.utterances(shard), shard_transcripts(corpus, shard, words), strict=True)
            for row, (utterance, said) in enumerate(pairs):
                text = None if said is None else " ".join(said)
                yield f"{position:06d}/{row:06d}", utterance, text, corpus.audio(shard, utterance)
            progress.advance(1)


def _new_folder(folder: Path) -> Path:
    """Return the folder as an absolute path, and refuse it if it already holds an export."""
    for name in "wav.scp", "feats.scp", "segments", "text", *sorted(_LHOTSE_FILES):
        if (folder / name).exists():
            raise InputError(f"{folder} already has a {name}: choose a new folder")
    return folder.absolute()


def _write(path: Path, data: bytes) -> str:
    with open_output(path) as file:
        file.write(data)
    return str(path)
