"""Pack audio into a corpus, or take a subset of one."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from shard_tools.audio.limits import MAX_UTTERANCE_SECONDS
from shard_tools.corpus import Corpus, Utterance
from shard_tools.errors import InputError
from shard_tools.layer import OtherLayers
from shard_tools.open import open_corpus
from shard_tools.packing.clips import Cutting
from shard_tools.packing.corpus_folder import check_corpus_folder, check_subset_folder
from shard_tools.packing.pack import PackSettings, check_listing
from shard_tools.sources import read_source
from shard_tools.sources.listing import Reading
from shard_tools.sources.sides import check_sound_choice
from shard_tools.storage import Place, locate
from shard_tools.subset import write_subset
from sstream.api.arguments import File, as_list
from sstream.cluster.cluster import Cluster
from sstream.progress import note, some
from sstream.steps.pack import pack_with_progress


def pack(
    source: File,
    corpus: Place,
    *,
    append: bool = False,
    encoding: str | None = None,
    strip_punctuation: bool = False,
    folder_speakers: bool = False,
    columns: Mapping[str, str] | None = None,
    shard_size: int | None = None,
    channel: int | None = None,
    split_channels: bool = False,
    mix_channels: bool = False,
    track: int | str | None = None,
    rttm: File | Sequence[File] | None = None,
    diarize: bool = False,
    max_seconds: float | None = None,
    padding: float = 0.3,
    allow_pipes: bool = False,
    strict: bool = False,
    overwrite: bool = False,
    cluster: Cluster | None = None,
) -> Corpus:
    """Pack a Kaldi data directory, a folder of audio, a CSV, TSV, JSONL or lhotse manifest, or WebDataset tars.

    Unusable utterances are listed and skipped; with `strict` they are an error. Untranscribed audio that is longer than
    `max_seconds` is cut at pauses, with `padding` seconds of pause kept on each side. By default, audio over 60 s is
    cut to at most 30 s.

    `columns` names the column of a table that holds a field, as in `{"text": "sentence"}`. Where the source names no
    channel, the two sides of an untranscribed call are kept apart, and any other channels are mixed. `channel` picks
    one, `split_channels` makes each its own speaker, and `mix_channels` always mixes. `track` picks a video's sound
    track by its number, counted from 0, or by its language.

    Recordings are cut at the speakers' turns in the files or folders `rttm`, by default in any RTTM files beside the
    audio. With an empty list, none is read. `diarize` finds the turns of the other recordings that name no speaker.

    A source that has changed since it was packed into `corpus` is refused. `overwrite` lets packing replace files of
    other programs that are in its way, but never a corpus or the source.
    """
    if shard_size is not None and shard_size < 1:
        raise InputError("a shard holds at least 1 utterance")
    if not (0 <= padding <= 10 and (max_seconds is None or 1 <= max_seconds <= MAX_UTTERANCE_SECONDS)):
        raise InputError(f"--padding is from 0 to 10 seconds, and --max-seconds from 1 to {MAX_UTTERANCE_SECONDS}")
    check_sound_choice(channel, split_channels, mix_channels)
    cutting = Cutting(
        channel, max_seconds and float(max_seconds), float(padding), None if track is None else str(track), mix_channels
    )
    turns = None if rttm is None else [Path(file).expanduser() for file in as_list(rttm)]
    listing = read_source(source, Reading(encoding, strip_punctuation, folder_speakers, dict(columns or {}), turns))
    settings = PackSettings(shard_size, cutting, allow_pipes, strict, append, split_channels)
    check_corpus_folder(locate(corpus), source, listing, overwrite)
    if diarize:
        from sstream.steps.speakers.listings import diarized_listing  # It needs torch, which is slow to import.

        if split_channels:
            raise InputError("--split-channels makes each channel one speaker, so it cannot go with --diarize")
        check_listing(listing, settings)
        listing = diarized_listing(listing, cutting, cluster)
    return pack_with_progress(locate(corpus), listing, settings, cluster, is_brief=False)


def subset(
    corpus: Place | Corpus,
    out: Place,
    *,
    ids: Collection[str] | None = None,
    speakers: Collection[str] | None = None,
    where: str | None = None,
    layers: OtherLayers = (),
    min_seconds: float = 0.0,
    max_seconds: float = math.inf,
    overwrite: bool = False,
) -> Corpus:
    """Write a corpus of the utterances that meet all conditions. It shares its parent's audio and layers.

    `where` is a condition in SQL, on the columns that `query` has with these `layers`.
    """
    lists = {"id": ids, "speaker": speakers}
    wanted = {key: {kept} if isinstance(kept, str) else set(kept) for key, kept in lists.items() if kept is not None}
    if "speaker" in wanted:
        wanted["speaker"] = {unicodedata.normalize("NFC", name) for name in wanted["speaker"]}
    unseen = {key: set(names) for key, names in wanted.items()}

    def is_wanted(utterance: Utterance) -> bool:
        for key, names in unseen.items():
            names.discard(getattr(utterance, key))
        is_named = all(getattr(utterance, key) in names for key, names in wanted.items())
        return (
            is_named
            and (matching is None or utterance.id in matching)
            and min_seconds <= utterance.seconds <= max_seconds
        )

    parent = open_corpus(corpus)
    check_subset_folder(locate(out), overwrite)
    matching = None
    if where is not None:
        from sstream.sql.query import ids_where  # DuckDB is slow to import.

        matching = ids_where(parent, where, layers)
    written = write_subset(parent, locate(out), is_wanted)
    for key, names in unseen.items():
        if names:
            note(f"{len(names)} {key}s are not in the corpus: {some(sorted(names))}")
    return written
