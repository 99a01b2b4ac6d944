"""Export a corpus as a Kaldi data directory. Each utterance becomes a recording."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from itertools import groupby
from pathlib import Path

from shard_tools.audio import encode_audio, read_waveform
from shard_tools.channels import channel_label
from shard_tools.corpus import Corpus, Utterance
from shard_tools.disk_table import DiskTable
from shard_tools.errors import InputError
from shard_tools.matrices import decode_matrix
from shard_tools.sources.records import plain_name
from shard_tools.storage import open_output
from sstream.kaldi.tables import encode_matrix
from sstream.progress import Progress
from sstream.steps.export_folder import new_folder, write_file
from sstream.steps.transcripts import shard_transcripts


def write_kaldi_directory(corpus: Corpus, folder: Path) -> None:
    """Write a data directory with sorted tables, as Kaldi needs. Audio becomes 16-bit WAV, the only kind it reads."""
    folder, table, by_speaker = new_folder(folder), DiskTable(), DiskTable()
    has_channels = any(utterance.channel is not None for utterance in corpus)
    for name, utterance, text, data in _utterances(corpus):
        key = plain_name(utterance.id)
        speaker = plain_name(utterance.speaker)
        if rate := utterance.sample_rate:
            wav = encode_audio(read_waveform(data, rate), rate, format="WAV")
            lines = {"wav.scp": write_file(folder / "audio" / f"{name}.wav", wav)}
        else:
            path = write_file(folder / "features" / f"{name}.ark", encode_matrix(key, decode_matrix(data)))
            lines = {"feats.scp": f"{path}:{len(key.encode()) + 1}"}
        lines |= {"utt2spk": speaker, "utt2dur": f"{utterance.seconds:.6g}"} | ({} if text is None else {"text": text})
        if has_channels:  # Times count from the start of the utterance, so the utterance stands in for the file too.
            lines["reco2file_and_channel"] = f"{key} {channel_label(utterance.channel or 0)}"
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


def _utterances(corpus: Corpus) -> Iterator[tuple[str, Utterance, str | None, bytes]]:
    """Yield (file name, utterance, text, audio). The name is made of numbers, since an id may not be a valid path."""
    with Progress("Exporting", len(corpus.shards)) as progress:
        for position, shard in enumerate(corpus.shards):
            pairs = zip(corpus.utterances(shard), shard_transcripts(corpus, shard), strict=True)
            for row, (utterance, said) in enumerate(pairs):
                text = None if said is None else " ".join(said)
                yield f"{position:06d}/{row:06d}", utterance, text, corpus.audio(shard, utterance)
            progress.advance(1)
