"""Small sounds to pack, and ways to look into a corpus."""

import json

import numpy as np

from shard_tools.audio.waveform import read_waveform


def tone(seconds=1.0, rate=8000):
    return 0.5 * np.sin(2 * np.pi * 440 * np.arange(int(seconds * rate)) / rate)


def waveforms(corpus, rate=8000):
    return {u.id: read_waveform(corpus.audio(s, u), rate) for s in corpus.shards for u in corpus.utterances(s)}


def skipped(corpus):
    return {entry["id"]: entry["reason"] for entry in json.loads((corpus.location / "skipped.json").read())}


def stored_files(folder):
    return {p.relative_to(folder): p.read_bytes() for p in [folder / "corpus.json", *folder.glob("shards/*")]}


def contents(corpus):
    return {u.id: (u.speaker, u.text, round(u.seconds, 3)) for u in corpus}
