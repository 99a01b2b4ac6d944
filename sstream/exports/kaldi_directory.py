"""Export a corpus as a Kaldi data directory. Each utterance becomes a recording."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import groupby
from pathlib import Path

from shard_tools.audio.channels import channel_label
from shard_tools.audio.matrices import decode_matrix
from shard_tools.audio.waveform import encode_audio, read_waveform
from shard_tools.corpus import Corpus, Shard, Utterance
from shard_tools.disk_table import DiskTable
from shard_tools.outputs import Outputs
from sstream.exports.folder import SPEECH_LISTS, check_export_folder
from sstream.exports.names import KaldiNames
from sstream.kaldi.tables import encode_matrix
from sstream.progress import Progress

_OPTIONAL_TABLES = "reco2file_and_channel", "utt2name", "spk2name"


def write_kaldi_directory(corpus: Corpus, folder: Path, outputs: Outputs) -> None:
    """Write a data directory with sorted tables, as Kaldi needs. Audio becomes 16-bit WAV, the only kind it reads.

    `utt2name` and `spk2name` have the corpus's own name, as a JSON string, for each key that differs from it.
    """
    names, rows = KaldiNames(corpus), DiskTable()
    has_channels = any(shard.has_channels for shard in corpus.shards)
    for path, _, utterance in _utterances(corpus, folder):
        rows.add(names.key(utterance), [utterance.speaker, _values(utterance, path, names, has_channels)])
    signatures: dict[str, bytes] = {}
    for name, line in _lines(rows):
        signatures.setdefault(name, line)
    check_export_folder(outputs, folder, signatures, [*SPEECH_LISTS, *_OPTIONAL_TABLES])
    with Progress("Exporting", len(corpus)) as progress:
        for path, shard, utterance in _utterances(corpus, folder):
            outputs.write(path, _encode(corpus.audio(shard, utterance), utterance.sample_rate, names.key(utterance)))
            progress.advance(1)
    with ExitStack() as stack:
        files = {name: stack.enter_context(outputs.open(folder / name)) for name in signatures}
        for name, line in _lines(rows):
            files[name].write(line)


def _utterances(corpus: Corpus, folder: Path) -> Iterator[tuple[Path, Shard, Utterance]]:
    """Yield each utterance with its file, whose name is made of numbers, since an id may not be a valid path."""
    for position, shard in enumerate(corpus.shards):
        for row, utterance in enumerate(corpus.utterances(shard)):
            subfolder, suffix = ("audio", "wav") if utterance.sample_rate else ("features", "ark")
            yield folder / subfolder / f"{position:06d}/{row:06d}.{suffix}", shard, utterance


def _encode(stored: bytes, rate: int, key: str) -> bytes:
    if rate:
        return encode_audio(read_waveform(stored, rate), rate, format="WAV")
    return encode_matrix(key, decode_matrix(stored))


def _values(utterance: Utterance, path: Path, names: KaldiNames, has_channels: bool) -> dict[str, str]:
    """Return what follows the utterance's key in each table that has a line for it."""
    key = names.key(utterance)
    values = {"wav.scp": str(path)} if utterance.sample_rate else {"feats.scp": f"{path}:{len(key.encode()) + 1}"}
    values |= {"utt2spk": names.speaker(utterance.speaker), "utt2dur": f"{utterance.seconds:.6g}"}
    if utterance.text is not None:
        values["text"] = utterance.text
    if has_channels:  # Times count from the start of the utterance, so the utterance stands in for the file too.
        values["reco2file_and_channel"] = f"{key} {channel_label(utterance.channel or 0)}"
    if key != utterance.id:
        values["utt2name"] = json.dumps(utterance.id)
    return values


def _lines(rows: DiskTable) -> Iterator[tuple[str, bytes]]:
    """Yield each line of each table, with the table's name. Rows that are sorted by key are sorted by speaker too."""

    def line(key: str, value: str) -> bytes:
        return f"{key} {value}\n".encode(errors="surrogateescape")

    for (original, speaker), own in groupby(rows.items(), lambda item: (item[1][0], item[1][1]["utt2spk"])):
        keys = []
        for key, (_, values) in own:
            keys.append(key)
            yield from ((name, line(key, value)) for name, value in values.items())
        yield "spk2utt", line(speaker, " ".join(keys))
        if speaker != original:
            yield "spk2name", line(speaker, json.dumps(original))
