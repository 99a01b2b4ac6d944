"""The records in a corpus's folder `packing`, which say what audio each packed entry was made from.

plan.json              the settings of the first pack; it marks the folder as a corpus, finished or not
000000.json            the result of a group of entries, with each entry's `Origin`
confirmed-000000.json  origins that an append has worked out since, because files were moved or had no record
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

from shard_tools.disk_table import DiskTable
from shard_tools.manifest import encode_json, read_json
from shard_tools.storage import Location

_CONFIRMED_PER_FILE = 10_000


class Origin(NamedTuple):
    """The audio that an entry was packed from. `source_audio` explains `digest`, `size` and `stamp`.

    `channel` is the one that was stored, or None for all of them. A mono file stands for any channel.
    """

    digest: str | None
    size: int | None
    stamp: str | None
    span: Sequence[float] | None
    track: str | None
    channel: int | None
    is_mono: bool

    def has_span(self, span: Sequence[float] | None) -> bool:
        return list(self.span or ()) == list(span or ())


def plan_file(corpus: Location) -> Location:
    return corpus / "packing" / "plan.json"


def record_file(corpus: Location, group: int) -> Location:
    return corpus / "packing" / f"{group:06d}.json"


def read_record(corpus: Location, group: int) -> dict[str, Any]:
    """Return the record of a packed group, which is empty if there is none."""
    file = record_file(corpus, group)
    return read_json(file) if file.exists() else {}


def group_number(shard: str) -> int:
    """Return the number of the group that wrote the shard with this name."""
    return int(shard.partition("-")[0])


def read_confirmed(corpus: Location) -> Iterator[tuple[str, Origin]]:
    """Yield the ids and origins that appends have confirmed, the newest first."""
    for name in reversed(_confirmed_names(corpus)):
        yield from ((key, Origin(*values)) for key, values in read_json(corpus / "packing" / name).items())


def write_confirmed(corpus: Location, origins: DiskTable) -> None:
    number, items = len(_confirmed_names(corpus)), origins.items()
    while some := dict(islice(items, _CONFIRMED_PER_FILE)):
        (corpus / "packing" / f"confirmed-{number:06d}.json").write(encode_json(some))
        number += 1


def _confirmed_names(corpus: Location) -> list[str]:
    return [name for name in (corpus / "packing").children() if name.startswith("confirmed-")]
