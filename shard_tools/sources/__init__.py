"""Readers of the data layouts that can be packed into a corpus.

Each reader is a module with two functions. `recognise(path)` returns whether the path has the reader's layout, and
`read(path, listing)` adds the utterances to the listing.
"""

import os
import re
from pathlib import Path

from shard_tools.errors import InputError
from shard_tools.sources import folder, kaldi, lhotse, tars, transcript_file
from shard_tools.sources.listing import Listing, Reading
from shard_tools.sources.rttm import apply_rttm
from shard_tools.sources.tables import table
from shard_tools.sources.tables.columns import check_choices

# A source is read by the first layout that recognises it.
LAYOUTS = {
    "a Kaldi data directory": kaldi,
    "lhotse manifests": lhotse,
    "a timed transcript": transcript_file,
    "a table (CSV, TSV, JSON, xlsx, ods or parquet)": table,
    "a folder of audio": folder,
    "WebDataset tars": tars,
}


def is_source(path: Path) -> bool:
    return any(layout.recognise(path) for layout in LAYOUTS.values())


def read_source(source: str | os.PathLike[str], reading: Reading) -> Listing:
    """List the utterances of a source in any known layout, without reading their audio."""
    if re.match(r"\w+://", os.fspath(source)):
        from shard_tools.remote import Url
        from shard_tools.sources.bucket import read_bucket

        return read_bucket(Url.parse(os.fspath(source)), lambda path: read_source(path, reading))
    check_choices(reading.columns)
    path = Path(source).expanduser().absolute()
    if not path.exists() and not ("{" in str(path) and tars.recognise(path)):
        raise InputError(f"{source} does not exist")
    for layout in LAYOUTS.values() if path.exists() else [tars]:
        if layout.recognise(path):
            layout.read(path, listing := Listing(reading))
            if reading.columns and not listing.has_columns:
                raise InputError(f"--column was given, but {source} has no table with those columns, and no such tier")
            listing.notes += filter(None, [listing.note_on_splits()])
            return apply_rttm(listing, path)
    raise InputError(f"{source} cannot be packed. Expected one of: {'; '.join(LAYOUTS)}")
