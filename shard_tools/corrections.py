"""What people have corrected in a corpus. Corrections lie beside its shards, which are never rewritten.

    corrections/000001.json   the changes of one edit or one import, created once and never replaced
    corrections/latest.json   the sum of the files up to some number, so that a reader need not read them all

The files are numbered without gaps. Creating the next one succeeds for only one writer, which puts all edits in order.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property, partial
from typing import Any, NamedTuple

from shard_tools.ahead import map_ahead
from shard_tools.errors import AccessDeniedError, InputError, MissingFileError
from shard_tools.manifest import check_version, encode_json, read_json
from shard_tools.storage import Location, is_there, reading_threads

VERSION = 1
CORRECTED, REJECTED, UNCHANGED = "corrected", "rejected", "unchanged"
_FILES_BETWEEN_SUMS = 16


class Correction(NamedTuple):
    """The state of one utterance of `shard`. `revision` is the number of the file that set it."""

    shard: str
    status: str
    text: str | None = None
    revision: int = 0


class EditConflictError(InputError):
    """Somebody else has changed an utterance since it was read."""


@dataclass(frozen=True)
class Corrections:
    """The latest correction of each utterance, by id, as of the file with the number `revision`."""

    by_id: Mapping[str, Correction] = field(default_factory=dict)
    revision: int = 0

    @cached_property
    def by_shard(self) -> dict[str, dict[str, Correction]]:
        """The corrections that are in force. One that was undone is left out."""
        shards: dict[str, dict[str, Correction]] = {}
        for key, correction in self.by_id.items():
            if correction.status != UNCHANGED:
                shards.setdefault(correction.shard, {})[key] = correction
        return shards

    def status(self, key: str) -> str:
        return self.by_id[key].status if key in self.by_id else UNCHANGED

    def revision_of(self, key: str) -> int:
        return self.by_id[key].revision if key in self.by_id else 0

    def brought_up_to_date(self, corpus: Location) -> Corrections:
        """Return these corrections with any that have been stored since. `corpus` is the folder of the shards."""
        latest = self
        if not self.revision:
            if not is_there(_file(corpus, 1)):
                return self
            with suppress(MissingFileError, AccessDeniedError):
                latest = _read_sum(corpus)
        revision, newer = latest.revision, dict[str, Correction]()
        with suppress(MissingFileError, AccessDeniedError):
            while True:
                newer |= _read_changes(corpus, revision + 1)[1]
                revision += 1
        return latest if revision == latest.revision else Corrections({**latest.by_id, **newer}, revision)

    def store(self, corpus: Location, changes: Mapping[str, Correction], seen: Mapping[str, int] = {}) -> Corrections:
        """Store the changes as one step, and return the corrections with them.

        `seen` has the revisions on which the changes are based. If one is no longer the latest, nothing is stored.
        """
        latest = self
        while True:
            latest = latest.brought_up_to_date(corpus)
            for key in (key for key, revision in seen.items() if latest.revision_of(key) != revision):
                raise EditConflictError(f"{key} has been changed elsewhere in the meantime")
            number, time = latest.revision + 1, datetime.now(UTC).isoformat(timespec="seconds")
            entries = {key: change[:3] for key, change in changes.items()}
            if _file(corpus, number).create(encode_json({"version": VERSION, "time": time, "changes": entries})):
                break
        stored = {key: change._replace(revision=number) for key, change in changes.items()}
        latest = Corrections({**latest.by_id, **stored}, number)
        if number % _FILES_BETWEEN_SUMS == 0:
            content = {"version": VERSION, "revision": number, "corrections": latest.by_id}
            (corpus / "corrections" / "latest.json").write(json.dumps(content, ensure_ascii=False).encode())
        return latest


def history(corpus: Location, revision: int) -> Iterator[dict[str, Any]]:
    """Yield every change up to a revision, the oldest first."""
    for time, changes in map_ahead(partial(_read_changes, corpus), range(1, revision + 1), reading_threads(corpus)):
        for key, (_, status, text, number) in changes.items():
            yield {"revision": number, "time": time, "id": key, "status": status, "text": text}


def _file(corpus: Location, number: int) -> Location:
    return corpus / "corrections" / f"{number:06d}.json"


def _read_changes(corpus: Location, number: int) -> tuple[str, dict[str, Correction]]:
    content = read_json(file := _file(corpus, number))
    check_version(file, content["version"], VERSION)
    changes = content["changes"].items()
    return content["time"], {key: Correction(shard, status, text, number) for key, (shard, status, text) in changes}


def _read_sum(corpus: Location) -> Corrections:
    content = read_json(file := corpus / "corrections" / "latest.json")
    check_version(file, content["version"], VERSION)
    return Corrections({key: Correction(*each) for key, each in content["corrections"].items()}, content["revision"])
