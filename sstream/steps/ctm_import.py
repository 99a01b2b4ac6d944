"""Import another recogniser's CTM as a layer of words and confidences."""

from __future__ import annotations

import hashlib
import math
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np
import pyarrow as pa

from shard_tools.audio.channels import channel_label, parse_channel
from shard_tools.corpus import Corpus, Shard
from shard_tools.disk_table import DiskTable
from shard_tools.errors import InputError
from shard_tools.layer import Layer, Row, locate_layer
from shard_tools.outputs import check_layer
from shard_tools.storage import Place
from shard_tools.text import Line, read_lines, split_words
from sstream.cluster.cluster import Cluster
from sstream.confidence.columns import confidence_fields
from sstream.exports.names import KaldiNames
from sstream.features.settings import FRAME_SECONDS
from sstream.layers.columns import WORD_COLUMNS
from sstream.layers.info import WordsInfo
from sstream.progress import note, some
from sstream.runner.job import Job
from sstream.status import Status

_LEVELS = {"word": "word"}
_NO_WORDS = {"<eps>", "<s>", "</s>", "<sil>", "!sil", "<blank>", "@"}
_ROUNDING = 0.011


@dataclass(frozen=True)
class _CtmJob(Job):
    """Assigns the words of a CTM to utterances.

    `words` holds (start, end, word, confidence) under keys that start with the name of an utterance or a recording, and
    then the channel. `placed` collects the keys of the words that fall inside an utterance.
    """

    words: DiskTable
    placed: DiskTable
    names: KaldiNames

    schema = pa.schema(WORD_COLUMNS | confidence_fields(_LEVELS))

    def prepare(self, shard: Shard, numbers: Sequence[int]) -> Iterator[Row]:
        lookup = lru_cache(maxsize=8)(lambda prefix: list(self.words.items(prefix)))
        utterances = self.layer.corpus.utterances(shard)
        for utterance in (utterances[number] for number in numbers):
            # Times count from the start of the recording, unless the CTM names the utterance itself.
            recording = self.names.plain(utterance.recording)
            keys = [key for key in (self.names.plain(utterance.id), self.names.key(utterance)) if key != recording]
            own = next(filter(None, (lookup(_prefix(key)) for key in keys)), [])
            said = own or lookup(_prefix(recording, utterance.channel))
            origin = 0 if own else utterance.start
            inside = [(key, w) for key, w in said if 0 <= (w[0] + w[1]) / 2 - origin < utterance.seconds]
            if not inside:
                yield {"status": Status.EMPTY if said else Status.MISSING}
                continue
            for key, _ in inside:
                self.placed.add(key)
            starts, ends, words, confidences = zip(*(word for _, word in inside), strict=True)
            frames = np.clip(np.array([starts, ends]) - origin, 0, utterance.seconds) / FRAME_SECONDS
            first, last = np.rint(frames).astype(np.int32)
            yield {
                "status": Status.OK,
                "words": list(words),
                "word_starts": first,
                "word_ends": np.minimum(last, np.append(first[1:], last[-1])),
                "word_confidences": np.array(confidences, np.float32),
            }


class _Names:
    """The names by which a CTM can refer to the utterances, recordings and channels of a corpus."""

    def __init__(self, corpus: Corpus, names: KaldiNames) -> None:
        self._known, self._sides, self._side_names = DiskTable(), DiskTable(), DiskTable()
        for utterance in corpus:
            recording, channel = names.plain(utterance.recording), utterance.channel
            for name in recording, names.plain(utterance.id), names.key(utterance):
                self._known.add(name)
            if channel is not None and self._sides.add(_prefix(recording, channel), channel):
                for mark, label in product("-_", (channel_label(channel), channel + 1)):
                    self._side_names.add(f"{recording}{mark}{label}", [recording, channel])

    def find(self, name: str, label: str, first: int) -> tuple[str, int | None] | None:
        """Return the utterance or recording that a line names, with the channel if the corpus tells its channels apart.

        `first` is the number that the CTM gives to the first channel.
        """
        # Two-sided calls are often packed as one recording for each channel.
        found = next((n for n in (name, f"{name}-{label}", f"{name}_{label}") if n in self._known), None)
        if found is None:
            return (side := self._side_names.get(name)) and (side[0], side[1])
        return found, parse_channel(label, first) if self.channels(found) else None

    def channels(self, recording: str) -> list[int]:
        return [channel for _, channel in self._sides.items(_prefix(recording))]


def _prefix(name: str, channel: int | None = None) -> str:
    """Return how the keys of one channel's words start. Without a channel, that covers the words of all channels."""
    return f"{name}\0" + ("" if channel is None else f"{channel}\0")


def _place_sides(names: _Names, sides: dict[tuple[str, str], Line]) -> dict[tuple[str, str], tuple[str, int | None]]:
    """Map each name and channel of a CTM to its place in the corpus. `sides` has the first line of each."""
    labels = Counter(name for name, _ in sides)
    first = 0 if any(label == "0" for _, label in sides) else 1
    places = {}
    for (name, label), line in sides.items():
        if (place := names.find(name, label, first)) is None:
            continue
        found, channel = place
        channels = names.channels(found)
        if found == name and len(channels) == labels[name] == 1 and (channel is None or label == str(first)):
            # A recogniser that was given one side of a call, as a mono file, calls that side its first channel.
            if channel not in (None, channels[0]):
                note(f"The CTM's channel {label} of {name} is taken as {channels[0] + 1}, the only one in the corpus")
            channel = channels[0]
        elif channels and channel is None:
            raise line.error(f"{name} has several channels, so expected one such as A, B, 1 or 2, not {label[:40]!r}")
        places[name, label] = found, channel
    return places


def import_ctm(corpus: Corpus, path: str | os.PathLike[str], place: Place, encoding: str | None) -> Layer:
    location, names = check_layer(locate_layer(corpus, place)), KaldiNames(corpus)
    parsed, sides = DiskTable(), dict[tuple[str, str], Line]()
    for line in read_lines(path, encoding):
        if line.text.startswith(";;"):
            continue
        name, label, *_ = fields = _parse(line)
        sides.setdefault((name, label), line._replace(text=""))
        parsed.add(f"{line.number:012d}", fields)
    places = _place_sides(_Names(corpus, names), sides)
    strangers = dict.fromkeys(name for name, label in sides if (name, label) not in places)
    words, digest, unsure = DiskTable(), 0, 0
    for number, (name, label, start, end, word, confidence) in parsed.items():
        if (name, label) in places and word.casefold() not in _NO_WORDS:
            found, channel = places[name, label]
            unsure += confidence is None
            entry = start, end, word, 1.0 if confidence is None else confidence
            words.add(_prefix(found, channel) + f"line {number}", entry, f"{start:020.6f}{number}")
            placed = (found, entry) if channel is None else (found, channel, entry)
            digest += int.from_bytes(hashlib.sha256(repr(placed).encode()).digest()[:8])  # in any order
    if not words:
        examples = some([*strangers])
        raise InputError(f"{path} has no word for any recording or utterance of {corpus.location}: {examples}")
    if strangers:
        note(f"{len(strangers)} recordings of the CTM are not in the corpus: {some([*strangers])}")
    if unsure:
        note(f"{unsure} words have no confidence, and get 1")
    settings = {"ctm": f"{digest % 2**64:016x}", "frame_seconds": FRAME_SECONDS, "confidences": _LEVELS}
    job = _CtmJob(WordsInfo.create(corpus, location, "words", **settings), words, DiskTable(), names)
    is_new = job.layer.find_commit(corpus.shards[0]) is None
    Cluster(workers=0).run(job, "Importing")
    if is_new and len(job.placed) < len(words):
        note(f"{len(words) - len(job.placed)} of {len(words)} words lie in no utterance, and are left out")
    return job.layer


def _parse(line: Line) -> tuple[str, str, float, float, str, float | None]:
    """Return a CTM line's recording, channel, start, end, word and confidence."""
    try:
        name, channel, start_text, seconds_text, word, *rest = line.text.split()
        numbers = [start_text, seconds_text, *(text for text in rest[:1] if text.upper() not in ("NA", "<NA>", "-"))]
        start, seconds, *confidence = (float(text.replace(",", ".")) for text in numbers)
        if not (0 <= start < math.inf and 0 <= seconds < math.inf):
            raise ValueError
    except ValueError:
        raise line.error("expected RECORDING CHANNEL START SECONDS WORD [CONFIDENCE], with times from 0") from None
    if confidence and not 0 <= confidence[0] <= 1 + _ROUNDING:
        raise line.error(f"a confidence must be a probability from 0 to 1, not {confidence[0]:g}")
    return name, channel, start, start + seconds, split_words(word)[0], min(confidence[0], 1) if confidence else None
