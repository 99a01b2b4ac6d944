"""The columns of a layer that a user's function fills. The first results decide their names and types.

    columns/names.json    the names, from the first shard that has results
    columns/0.arrow       the type of the first name, from the first shard that has a value for it

Each file is created only once, so actors that work on different shards agree.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import pyarrow as pa

from shard_tools.errors import InputError, MissingFileError
from shard_tools.manifest import encode_json, read_json
from shard_tools.storage import Location

USER_KIND = "annotations"
"""The kind of a layer that has such columns."""


class UserColumns:
    """The columns of the layer at a location, as far as they are decided. What is decided is read only once."""

    def __init__(self, layer: Location) -> None:
        self._folder = layer / "columns"
        self._names: list[str] = []
        self._types: dict[str, pa.DataType] = {}

    @property
    def names(self) -> list[str]:
        with suppress(MissingFileError):
            self._names = self._names or read_json(self._folder / "names.json")["names"]
        return self._names

    @property
    def schema(self) -> pa.Schema:
        """A column that has had no value yet has the type null."""
        return pa.schema({name: self._stored_type(name) or pa.null() for name in self.names})

    def admit(self, results: Mapping[str, Mapping[str, Any]]) -> pa.Schema:
        """Return the columns for a shard's results, which are given by utterance. Refuse results that do not fit."""
        names = list(dict.fromkeys(name for result in results.values() for name in result))
        if names and not self.names:
            (self._folder / "names.json").create(encode_json({"names": names}))
        for name in (name for name in names if name not in self.names):
            utterance = next(utterance for utterance, result in results.items() if name in result)
            raise InputError(
                f"the result for {utterance!r} has the column {name!r}, but the first results had only "
                f"{', '.join(self.names)}. Return every column for each utterance, with None where it has no value"
            )
        values = {name: {key: result.get(name) for key, result in results.items()} for name in self.names}
        return pa.schema({name: self._admit_column(name, column) for name, column in values.items()})

    def _admit_column(self, name: str, values: Mapping[str, Any]) -> pa.DataType:
        found = _common_type(list(values.values()))
        if found is not None and self._stored_type(name) is None and not _lacks_a_type(found):
            self._type_file(name).create(pa.schema({name: found}).serialize().to_pybytes())
        wanted = self._stored_type(name) or found
        if found is not None and _fits(found, wanted):
            return wanted
        for utterance, value in values.items():
            own = _common_type([value])
            wanted = own if own is not None and (wanted is None or _lacks_a_type(wanted)) else wanted
            if own is None or not _fits(own, wanted):
                start = f"the result for {utterance!r} has {value!r:.80} in the column {name!r}"
                if own is None:
                    raise InputError(f"{start}. A column holds numbers, text, bytes, or lists and dicts of them")
                raise InputError(f"{start}, which is of type {own}, but the first results there were of type {wanted}")
        return wanted

    def _stored_type(self, name: str) -> pa.DataType | None:
        if name not in self._types:
            with suppress(MissingFileError):
                self._types[name] = pa.ipc.read_schema(pa.py_buffer(self._type_file(name).read())).types[0]
        return self._types.get(name)

    def _type_file(self, name: str) -> Location:
        return self._folder / f"{self.names.index(name)}.arrow"


def _common_type(values: Sequence[Any]) -> pa.DataType | None:
    """Return the type that holds all the values, or None. Arrow would make bytes of text and numbers of booleans."""
    try:
        found = pa.array(values).type
        own_types = {pa.infer_type([value]) for value in values}
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        return None
    found = pa.large_binary() if found == pa.binary() else found  # A layer keeps plain binary columns in a tar file.
    return found if all(_fits(own, found) for own in own_types) else None


def _fits(found: pa.DataType, wanted: pa.DataType) -> bool:
    """Tell whether values of one type can be stored as another. Integers fit among floats, but not the reverse."""
    is_a = pa.types
    if is_a.is_list(found) and is_a.is_list(wanted):
        return _fits(found.value_type, wanted.value_type)
    if is_a.is_struct(found) and is_a.is_struct(wanted):
        fields = {field.name: field.type for field in wanted}
        return all(field.name in fields and _fits(field.type, fields[field.name]) for field in found)
    if is_a.is_floating(wanted) and (is_a.is_integer(found) or is_a.is_floating(found)):
        return True
    return is_a.is_null(found) or found == wanted or (found, wanted) == (pa.binary(), pa.large_binary())


def _lacks_a_type(found: pa.DataType) -> bool:
    """Tell whether a type has a part that only None or an empty list has been seen for."""
    return pa.types.is_null(found) or any(_lacks_a_type(found.field(n).type) for n in range(found.num_fields))
