"""The light parts stay light. `lint-imports` holds the direction of imports."""

import subprocess
import sys
from pathlib import Path

import pytest

import sstream

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("folders", "forbidden"),
    [
        (["shard_tools"], {"torch", "ray", "numba", "sstream"}),
        (["sstream/search", "sstream/lattice"], {"torch", "ray"}),
        (["sstream/cli"], {"torch", "ray", "numpy", "pyarrow"}),
    ],
)
def test_what_an_import_loads(folders, forbidden):
    modules = [
        ".".join(path.relative_to(ROOT).with_suffix("").parts) for f in folders for path in (ROOT / f).glob("*.py")
    ]
    code = f"import sys, {', '.join(modules)}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert not forbidden & set(loaded.split())


def test_every_public_name_exists_and_is_documented():
    assert all(getattr(sstream, name).__doc__ for name in sstream.__all__)
