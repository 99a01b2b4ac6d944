"""Turn long recordings with loose transcripts into utterances whose text can be trusted.

Recordings are taken in batches, each with one language model. A batch is cut at pauses, decoded, and compared with its
text. Its result is kept in the folder `segmenting`, so that a rerun continues with the next batch.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

from shard_tools.audio.channels import side_name
from shard_tools.corpus import FORMAT
from shard_tools.disk_table import DiskTable
from shard_tools.errors import InputError
from shard_tools.layer import Layer
from shard_tools.manifest import encode_json, fingerprint, read_json
from shard_tools.packing.clips import Cutting
from shard_tools.packing.pack import PackSettings, pack_listing
from shard_tools.packing.source_fingerprint import fingerprint_entries
from shard_tools.sources.listing import Entry, File, Listing
from shard_tools.sources.records import segment_id
from shard_tools.sources.sides import add_entry, empty_like
from shard_tools.storage import Location, delete_folder
from sstream.cluster.cluster import Cluster
from sstream.layers.info import WordsInfo
from sstream.layers.spoken_words import SpokenWords
from sstream.models.folder import read_model
from sstream.models.model import Model
from sstream.progress import Progress, note, some
from sstream.status import Status
from sstream.steps.decode import decode_corpus
from sstream.steps.segmenting.biased_model import biased_model
from sstream.steps.segmenting.loose_transcripts import HeardWord, LooseText, Piece, Stretch, cut_recording

REPORT_VERSION = 1
_BATCH_CHARACTERS = 600_000  # about ten hours of speech
_PIECES = PackSettings(shard_size=16, cutting=Cutting(max_seconds=30.0, mix_channels=True))


class Recording(NamedTuple):
    """`whole` is the audio without text, and `turns` are the pairs of a speaker and a text, in the order of time."""

    whole: Entry
    turns: list[tuple[str, str]]


def segment_listing(location: Location, model: Model, listing: Listing, cluster: Cluster) -> Listing:
    """Return the new utterances, and write `segmented.json`, which says how much of each recording's text was kept."""
    result, report = empty_like(listing), []
    for batch in _batches(_recordings(listing, result)):
        audio = fingerprint_entries([each.whole for each in batch])
        key = fingerprint([model.fingerprint, audio, [each.turns for each in batch]])
        record = location / "segmenting" / f"{key}.json"
        if not record.exists():
            record.write(encode_json({"recordings": _cut_batch(location / "segmenting" / key, model, batch, cluster)}))
            delete_folder(location / "segmenting" / key)
        for (whole, _), found in zip(batch, read_json(record)["recordings"], strict=True):
            if "skipped" in found:
                result.skip(whole.id, found["skipped"])
                continue
            stretches = [Stretch(*each) for each in found["stretches"]]
            for start, end, text, speaker, _ in stretches:
                entry = whole._replace(id=segment_id(whole.id, start, end), text=text, span=(start, end))
                add_entry(result, entry._replace(speaker=speaker or whole.speaker))
            report.append(_summary(whole.id, found["words"], stretches))
    if not report and not result.skipped:
        raise InputError("no recording of the source has a transcript. To cut audio at its pauses, use `sstream pack`")
    _tell(report)
    if not (location / FORMAT.file).exists():  # A finished corpus never changes, and so neither does its report.
        (location / "segmented.json").write(encode_json({"version": REPORT_VERSION, "recordings": report}))
    return result


def _recordings(listing: Listing, others: Listing) -> Iterator[Recording]:
    """Gather the entries of each recording, whose times are not trusted. Those with no text at all go to `others`."""
    table, names = DiskTable(), DiskTable()
    for entry in listing:
        if not isinstance(entry.audio, File):
            raise InputError(f"the audio of {entry.id} is not in a file, so it cannot be cut: {entry.audio}")
        table.add(entry.id, entry, f"{entry.audio!r}\0{entry.channel}\0{(entry.span or [0])[0]:020.6f}{entry.id}")
    stored = (Entry(*row) for _, row in table.items())
    entries = (
        each._replace(audio=File(*each.audio), span=each.span and (each.span[0], each.span[1])) for each in stored
    )
    for _, group in groupby(entries, lambda entry: (entry.audio, entry.channel)):
        own = list(group)
        if not (turns := [(entry.speaker, entry.text) for entry in own if entry.text]):
            for entry in own:
                add_entry(others, entry)
            continue
        first = own[0]
        name = first.recording if first.channel is None else side_name(first.recording, first.channel)
        name = name if first.span and names.add(name) else first.id
        speaker = first.speaker if len({speaker for speaker, _ in turns}) == 1 else name
        yield Recording(first._replace(id=name, speaker=speaker, text=None, span=None), turns)


def _batches(recordings: Iterator[Recording]) -> Iterator[list[Recording]]:
    batch, characters = [], 0
    for recording in recordings:
        batch.append(recording)
        if (characters := characters + sum(len(text) for _, text in recording.turns)) >= _BATCH_CHARACTERS:
            yield batch
            batch, characters = [], 0
    if batch:
        yield batch


def _cut_batch(folder: Location, model: Model, batch: Sequence[Recording], cluster: Cluster) -> list[dict[str, Any]]:
    """Return each recording's `stretches` and the number of `words` in its text, or else why it was `skipped`."""
    listing = Listing.of(each.whole._replace(recording=each.whole.id) for each in batch)
    with Progress("Cutting at pauses", 1) as progress:
        corpus, skipped, *_ = pack_listing(listing, folder / "pieces", _PIECES, advance=progress.advance)
    vocabulary = list(model.lexicon.entries) if model.has(Model.lexicon) and not model.has_subwords else []
    normalize = model.text_settings.normalizer(vocabulary)
    texts = [LooseText.of(each.turns, normalize) for each in batch]
    if not any(text.words for text in texts):
        raise InputError(f"the transcript of {batch[0].whole.id} has no words")
    is_compiled = (folder / "decoded" / "layer.json").exists()
    biased = (
        read_model(folder / "model")
        if is_compiled
        else biased_model(folder / "model", model, [text.words for text in texts])
    )
    pieces = _pieces(decode_corpus(folder / "decoded", biased, corpus, cluster), vocabulary, model)
    reasons = dict(skipped)
    return [
        {"skipped": reasons[whole.id]}
        if whole.id in reasons
        else {"words": len(text.words), "stretches": cut_recording(pieces[whole.id], text)}
        for (whole, _), text in zip(batch, texts, strict=True)
    ]


def _pieces(decoded: Layer, vocabulary: Sequence[str], model: Model) -> dict[str, list[Piece]]:
    reader, step = SpokenWords(decoded, vocabulary, model.text_settings), WordsInfo.of(decoded).frame_seconds
    pieces = defaultdict(list)
    for shard in decoded.corpus.shards:
        for each, row in zip(decoded.corpus.utterances(shard), reader.rows(shard), strict=True):
            words = []
            if row["status"] in (Status.OK, Status.NO_FINAL_STATE) and row["words"]:
                starts, ends = ((each.start + step * row[name]).tolist() for name in ("word_starts", "word_ends"))
                words = list(map(HeardWord, row["words"], starts, ends))
            pieces[each.recording].append(Piece(each.start, each.start + each.seconds, words))
    return pieces


def _summary(name: str, words: int, stretches: Sequence[Stretch]) -> dict[str, Any]:
    seconds = {"transcribed_seconds": 0.0, "untranscribed_seconds": 0.0}
    for each in stretches:
        seconds["transcribed_seconds" if each.text else "untranscribed_seconds"] += each.end - each.start
    counts = {"recording": name, "words": words, "kept_words": sum(each.words for each in stretches)}
    return counts | {key: round(value, 1) for key, value in seconds.items()}


def _tell(report: Sequence[dict[str, Any]]) -> None:
    totals = Counter[str]()
    for each in report:
        totals.update({key: value for key, value in each.items() if key != "recording"})
    if wrong := [each["recording"] for each in report if not each["kept_words"]]:
        note(
            f"{len(wrong)} transcripts do not match their audio, which is kept as untranscribed: {some(wrong)}. "
            "They may belong to other recordings, or the model may not know the language"
        )
    kept, rest = totals["transcribed_seconds"] / 3600, totals["untranscribed_seconds"] / 3600
    note(
        f"{totals['kept_words']:,} of the transcripts' {totals['words']:,} words agree with the audio. "
        f"They make {kept:.2f} hours, and {rest:.2f} more are untranscribed"
    )
