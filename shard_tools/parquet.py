"""Convert Arrow tables to and from parquet bytes."""

import pyarrow as pa
import pyarrow.parquet as pq

from shard_tools.errors import StorageError
from shard_tools.storage import Location


def encode_table(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, compression="zstd")
    return bytes(sink.getvalue())


def decode_table(data: bytes, columns: list[str] | None = None) -> pa.Table:
    return pq.ParquetFile(pa.BufferReader(data)).read(columns, use_threads=False)


def read_schema(location: Location, size: int) -> pa.Schema:
    """Read only the footer of a parquet file of `size` bytes. Its last eight bytes start with the footer's length."""
    length = int.from_bytes(location.read(max(size - 8, 0), 4), "little") + 8
    try:
        return pq.read_schema(pa.BufferReader(location.read(max(size - length, 0), length)))
    except (pa.ArrowException, OSError) as error:
        raise StorageError(f"{location} is damaged: {error}") from None
