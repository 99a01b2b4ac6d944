"""Tar files in the WebDataset convention, whose members are read back by byte range."""

from __future__ import annotations

import io
import tarfile
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from shard_tools.errors import StorageError
from shard_tools.manifest import read_checked, sha256
from shard_tools.merged_reads import MergedReads


class Member(NamedTuple):
    """The position and hash of one file's content inside a tar file."""

    offset: int
    size: int
    sha256: str

    def read(self, tar: MergedReads) -> bytes:
        data, is_intact = read_checked(lambda: tar.read(self.offset, self.size), self.sha256, tar.is_remote)
        if not is_intact:
            fault = "is cut short before" if len(data) < self.size else "has a wrong hash at"
            raise StorageError(f"{tar} is damaged: it {fault} byte {self.offset + self.size}")
        return data


def build_tar(shard: str, samples: Sequence[Mapping[str, bytes]]) -> tuple[bytes, list[dict[str, Member]]]:
    """Return the bytes of a tar of `samples`, and each sample's members. A sample maps file extensions to contents.

    WebDataset keys are `SHARD-ROW` and never utterance ids, because WebDataset cuts a key at its first dot, and an id
    need not be a valid path.
    """
    from webdataset import TarWriter  # slow to import, and not needed for reading

    buffer = io.BytesIO()
    keys = [f"{shard}-{row:06d}" for row in range(len(samples))]
    with TarWriter(buffer, encoder=False, mtime=0, user="", group="") as writer:
        for key, sample in zip(keys, samples, strict=True):
            writer.write({"__key__": key, **sample})
    data = buffer.getvalue()
    with tarfile.open(fileobj=io.BytesIO(data)) as tar:
        offsets = {info.name: info.offset_data for info in tar}
    return data, [
        {kind: Member(offsets[f"{key}.{kind}"], len(part), sha256(part)) for kind, part in sample.items()}
        for key, sample in zip(keys, samples, strict=True)
    ]
