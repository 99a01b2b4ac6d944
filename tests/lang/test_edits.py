"""Alignment with choices, against trying every pair of readings, and against sclite where that is installed."""

import random
import re
import shutil
import subprocess
from functools import cache
from itertools import product

import pytest

from sstream.lang import edits
from sstream.lang.choices import Choice, OptionalWord, parse_choices
from sstream.lang.edits import align


def all_readings(items):
    ways = [
        [reading for each in item.alternatives for reading in all_readings(each)]
        if isinstance(item, Choice)
        else [(item,)]
        for item in items
    ]
    return [sum(parts, ()) for parts in product(*ways)]


@cache
def slow_cost(said, heard):
    """The fewest errors, and with them the lowest cost under sclite's weights."""
    moves = []
    if said and heard:
        is_right = heard[0] in (said[0], getattr(said[0], "word", None))
        moves.append((said[1:], heard[1:], (0, 0) if is_right else (1, 4)))
    if said:
        moves.append((said[1:], heard, (0, 2) if isinstance(said[0], OptionalWord) else (1, 3)))
    if heard:
        moves.append((said, heard[1:], (1, 3)))
    costs = [(cost, slow_cost(one, other)) for one, other, cost in moves]
    return min(((cost[0] + rest[0], cost[1] + rest[1]) for cost, rest in costs), default=(0, 0))


def cost_of(alignment):
    errors = sum(alignment.errors)
    return errors, 3 * errors + alignment.substitutions + 2 * alignment.omitted


def random_text(rng, length, choices, optional, letters="abc"):
    def item():
        if rng.random() < choices:
            alternatives = (
                random_text(rng, 2, choices / 3, optional, letters) or "@" for _ in range(rng.randint(2, 3))
            )
            return "{ " + " / ".join(alternatives) + " }"
        return f"({rng.choice(letters)})" if rng.random() < optional else rng.choice(letters)

    return " ".join(item() for _ in range(rng.randint(0, length)))


def parse(text):
    return parse_choices(text.split(), lambda words: [OptionalWord(w[1:-1]) if "(" in w else w for w in words])


@pytest.mark.parametrize(("choices", "optional", "block_rows"), [(0, 0, 128), (0.25, 0.2, 128), (0.2, 0.1, 1)])
def test_the_alignment_is_the_best_of_all_pairs_of_readings(monkeypatch, choices, optional, block_rows):
    monkeypatch.setattr(edits, "_BLOCK_ROWS", block_rows)
    rng = random.Random(block_rows)
    for _ in range(300):
        said, heard = parse(random_text(rng, 6, choices, optional)), parse(random_text(rng, 7, choices / 2, 0))
        found = align(said, heard)
        assert cost_of(found) == min(slow_cost(*pair) for pair in product(all_readings(said), all_readings(heard)))
        assert tuple(found.hypothesis) in all_readings(heard)
        assert slow_cost(tuple(found.reference), tuple(found.hypothesis))[0] == sum(found.errors)


@pytest.mark.parametrize("seed", range(4))
def test_leaving_out_columns_of_a_long_table_changes_nothing(monkeypatch, seed):
    rng = random.Random(seed)
    parts = [random_text(rng, 3, 0.1, 0, "abcdefgh") for _ in range(400)]
    changed = [random_text(rng, 3, 0.1, 0, "abcdefgh") if rng.random() < 0.2 else part for part in parts]
    changed[100:130], changed[300:300] = [], ["z"] * 40
    said, heard = parse(" ".join(parts)), parse(" ".join(changed))
    monkeypatch.setattr(edits, "_BLOCK_ROWS", 8)
    in_blocks = align(said, heard)
    monkeypatch.setattr(edits, "_BLOCK_ROWS", 10_000)
    assert cost_of(in_blocks) == cost_of(align(said, heard))


def test_a_preferred_alternative_gives_way_only_to_fewer_errors():
    fifteen = [Choice([["fifteen"], ["one", "five"]], prefers_first=True)]
    assert align(fifteen, ["five"])[:5] == (["fifteen"], ["five"], 1, 0, 0)
    assert align(fifteen, ["one", "five"]).errors == (0, 0, 0)


def test_a_tie_goes_to_the_alternative_with_more_correct_words():
    assert align(parse("{ @ / a b }"), ["b"]).errors == (0, 1, 0)


@pytest.mark.skipif(not shutil.which("sclite"), reason="needs sclite on the PATH")
def test_counts_are_those_of_sclite(tmp_path):
    """sclite minimises its weights alone, so now and then it has more errors than there need to be."""
    rng = random.Random(0)
    cases = [(random_text(rng, 12, 0.15, 0.1, "abcdef"), random_text(rng, 12, 0, 0, "abcdef")) for _ in range(2000)]
    for name, side in ("ref", 0), ("hyp", 1):
        (tmp_path / name).write_text("".join(f"{case[side]} (s_{n:04d})\n" for n, case in enumerate(cases)))
    command = ["sclite", "-r", "ref", "trn", "-h", "hyp", "trn", "-i", "rm", "-D", "-o", "pra", "stdout"]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    theirs = [tuple(map(int, each)) for each in re.findall(r"#I\) \d+ (\d+) (\d+) (\d+)", printed)]
    ours = [align(parse(said), heard.split()).errors for said, heard in cases]
    assert all(sum(one) <= sum(other) for one, other in zip(ours, theirs, strict=True))
    assert sum(one == other for one, other in zip(ours, theirs, strict=True)) > 0.97 * len(cases)
