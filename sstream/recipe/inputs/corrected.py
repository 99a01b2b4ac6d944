"""Utterances of the untranscribed speech that people have corrected count as transcribed."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from shard_tools.corpus import Corpus
from shard_tools.corrections import CORRECTED
from shard_tools.sources.listing import Entry, File, Listing
from shard_tools.sources.sides import add_entry
from shard_tools.subset import select
from sstream.exports.names import numbered
from sstream.layers.left_out import left_out
from sstream.progress import note
from sstream.recipe.inputs.splits import Speech


def with_corrected_moved(speech: Mapping[str, Speech]) -> dict[str, Speech]:
    """Move them to the transcribed speech, which becomes a listing of both that is to be packed."""
    roles = dict(speech)
    if not isinstance(rest := roles.get("untranscribed"), Corpus) or not rest.corrections.by_shard:
        return roles
    corrections = rest.corrections
    corrected = select(rest, lambda utterance: corrections.status(utterance.id) == CORRECTED)
    if not corrected.shards:
        return roles
    known = roles.get("transcribed")
    joined = (
        known.filter(lambda entry: True) if isinstance(known, Listing) else Listing.of(_entries(known) if known else ())
    )
    for entry in _entries(corrected):
        add_entry(joined, entry._replace(id=next(key for key in numbered(entry.id, "-") if key not in joined)))
    note(f"{len(corrected):,} utterances of the untranscribed speech have been corrected, so they count as transcribed")
    roles["untranscribed"] = select(rest, lambda utterance: corrections.status(utterance.id) != CORRECTED)
    if not len(roles["untranscribed"]):
        del roles["untranscribed"]
    return {"transcribed": joined} | {role: each for role, each in roles.items() if role != "transcribed"}


def _entries(corpus: Corpus) -> Iterator[Entry]:
    """Yield entries whose audio is in the corpus's own shards. What is not to be trained on stays behind."""
    dropped = left_out(corpus)
    for shard in corpus.shards:
        tar = str(corpus.home / shard.audio.name)
        for each in corpus.utterances(shard):
            if each.id not in dropped and each.text is not None:
                audio = File(tar, each.offset, each.size, each.sha256)
                yield Entry(each.id, each.speaker, each.text, each.recording, audio, overlapped=each.overlapped)
