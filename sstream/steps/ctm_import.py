"""Import another recogniser's CTM as a layer of words and confidences."""

from __future__ import annotations

import hashlib
import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyarrow as pa

from shard_tools.corpus import Corpus, Shard
from shard_tools.disk_table import DiskTable
from shard_tools.errors import InputError
from shard_tools.layer import Layer, Row
from shard_tools.sources.records import plain_name
from shard_tools.storage import Place
from shard_tools.text import Line, read_lines, split_words
from sstream.cluster.cluster import Cluster
from sstream.confidence.columns import confidence_fields
from sstream.features.settings import FRAME_SECONDS
from sstream.models.layer_info import WordsInfo
from sstream.progress import note, some
from sstream.status import Status
from sstream.steps.hypothesis import WORD_COLUMNS

_LEVELS = {"word": "word"}
_NO_WORDS = {"<eps>", "<s>", "</s>", "<sil>", "!sil", "<blank>", "@"}
_ROUNDING = 0.011


@dataclass(frozen=True)
class _CtmJob:
    """Assigns the words of a CTM to utterances.

    `words` holds (start, end, word, confidence) under keys that start with the name in the CTM's first field. `placed`
    collects the keys of the words that fall inside an utterance.
    """

    layer: Layer
    words: DiskTable
    placed: DiskTable

    schema = pa.schema(WORD_COLUMNS | confidence_fields(_LEVELS))

    def rows(self, shard: Shard, numbers: Sequence[int]) -> Iterator[Row]:
        lookup = lru_cache(maxsize=4)(lambda name: list(self.words.items(f"{plain_name(name)}\0")))
        utterances = self.layer.corpus.utterances(shard)
        for utterance in (utterances[number] for number in numbers):
            # Times count from the start of the recording, unless the CTM names the utterance itself.
            own = lookup(utterance.id) if utterance.id != utterance.recording else []
            said, origin = own or lookup(utterance.recording), 0 if own else utterance.start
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


def import_ctm(corpus: Corpus, path: str | os.PathLike[str], place: Place, encoding: str | None) -> Layer:
    known, words, digest, unsure = DiskTable(), DiskTable(), 0, 0
    for utterance in corpus:
        for name in utterance.id, utterance.recording:
            known.add(plain_name(name))
    strangers: dict[str, None] = {}
    for line in read_lines(path, encoding):
        if line.text.startswith(";;"):
            continue
        name, channel, start, end, word, confidence = _parse(line)
        # Two-sided calls are often packed as one recording for each channel.
        found = next((n for n in (name, f"{name}-{channel}", f"{name}_{channel}") if n in known), None)
        if found is None:
            strangers[name] = None
        elif word.casefold() not in _NO_WORDS:
            unsure += confidence is None
            entry = start, end, word, 1.0 if confidence is None else confidence
            words.add(f"{found}\0{line.number}", entry, f"{start:020.6f}{line.number:012d}")
            digest += int.from_bytes(hashlib.sha256(repr((found, entry)).encode()).digest()[:8])  # in any order
    if not words:
        examples = some([*strangers])
        raise InputError(f"{path} has no word for any recording or utterance of {corpus.location}: {examples}")
    if strangers:
        note(f"{len(strangers)} recordings of the CTM are not in the corpus: {some([*strangers])}")
    if unsure:
        note(f"{unsure} words have no confidence, and get 1")
    settings = {"ctm": f"{digest % 2**64:016x}", "frame_seconds": FRAME_SECONDS, "confidences": _LEVELS}
    job = _CtmJob(WordsInfo.create(corpus, place, "words", **settings), words, DiskTable())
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
