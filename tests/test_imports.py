"""The light parts stay light. `lint-imports` holds the direction of imports."""

import ast
import inspect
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
        ".".join(path.relative_to(ROOT).with_suffix("").parts) for f in folders for path in (ROOT / f).rglob("*.py")
    ]
    code = f"import sys, {', '.join(modules)}; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True, check=True).stdout
    assert not forbidden & set(loaded.split())


@pytest.mark.parametrize("name", sstream.__all__)
def test_a_public_name_has_a_docstring_of_its_own(name):
    """A dataclass or a named tuple makes up a docstring from its fields, so the source is read."""
    [definition] = ast.parse(inspect.getsource(getattr(sstream, name))).body
    assert definition.name == name
    assert len((ast.get_docstring(definition) or "").split()) >= 5


def test_the_public_names_are_those_that_can_be_imported_and_that_type_checkers_see():
    [block] = [node for node in ast.parse(inspect.getsource(sstream)).body if isinstance(node, ast.If)]
    typed = {(line.module, alias.name) for line in block.body for alias in line.names}
    assert typed == {(getattr(sstream, name).__module__, name) for name in sstream.__all__}
