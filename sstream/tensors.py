"""The content of a safetensors file: named arrays, and one JSON value for everything else."""

from __future__ import annotations

import json
import mmap
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors.numpy

_DTYPES = {"F64": "<f8", "F32": "<f4", "F16": "<f2", "I64": "<i8", "I32": "<i4", "U32": "<u4", "U8": "u1", "BOOL": "?"}


class Tensors(NamedTuple):
    arrays: Mapping[str, np.ndarray]
    info: dict[str, Any]

    def encode(self) -> bytes:
        arrays = {name: np.ascontiguousarray(array) for name, array in self.arrays.items()}
        return safetensors.numpy.save(arrays, {"sstream": json.dumps(self.info)})

    @staticmethod
    def has_arrays(path: Path) -> bool:
        """Tell that without parsing the JSON value, which may be large."""
        with safetensors.safe_open(path, "numpy") as file:
            return bool(file.keys())

    @classmethod
    def map(cls, path: Path) -> Tensors:
        """Memory-map a file. The arrays are read-only views, so all processes on a machine share one copy."""
        with path.open("rb") as file:
            data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        body = 8 + int.from_bytes(data[:8], "little")
        header = json.loads(data[8:body])
        info = json.loads(header.pop("__metadata__")["sstream"])
        arrays = {}
        for name, entry in header.items():
            start, end = entry["data_offsets"]
            raw = np.frombuffer(data, np.uint8, end - start, body + start)
            arrays[name] = raw.view(_DTYPES[entry["dtype"]]).reshape(entry["shape"])
        return cls(arrays, info)
