"""Imports point one way, and the light parts stay light."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import sstream

ROOT = Path(__file__).parents[1]


def imports(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name.split(".")[0]) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield path, node.module.split(".")[0]


@pytest.mark.parametrize(
    ("folder", "forbidden"), [("shard_tools", {"torch", "ray", "numba", "sstream"}), ("sstream", {"jobs", "pickle"})]
)
def test_forbidden_imports(folder, forbidden):
    assert [(path, name) for path, name in imports(folder) if name in forbidden] == []


def test_steps_know_no_recipe():
    assert [path for path in (ROOT / "sstream/steps").glob("*.py") if "sstream.recipe" in path.read_text()] == []


def test_only_the_cluster_package_imports_ray():
    assert {path.parent.name for path, name in imports("sstream") if name == "ray"} == {"cluster"}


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
