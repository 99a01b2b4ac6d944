"""The results of a run in a sentence and a table."""

from __future__ import annotations

from typing import Any

MODELS = {
    "seed": "transcribed speech alone",
    "initial": "with the selected decoded words",
    "final": "then re-tuned on transcribed speech",
    "oracle": "the same with the true transcripts",
}


def verdict(results: dict[str, Any]) -> str:
    wer = results["wer"]
    role = "test" if "test" in wer["seed"] else "dev"
    seed, final = wer["seed"][role], wer["final"][role]
    change = f"the word error rate on {role} went from {seed:.1f}% to {final:.1f}%"
    if final >= seed:
        return f"Self-training did not help: {change}."
    return f"Self-training helped: {change}, which is {(seed - final) / seed:.0%} fewer errors."


def wer_rows(results: dict[str, Any]) -> list[list[str]]:
    """A heading, a row for each model, and the recovery if there was an oracle."""
    rows = [["model", "trained on", *(f"{role} WER" for role in results["wer"]["seed"])]]
    rows += [[name, MODELS[name], *(f"{wer:.1f}%" for wer in found.values())] for name, found in results["wer"].items()]
    if results["recovery"]:
        shares = ("n/a" if share is None else f"{share:.0%}" for share in results["recovery"].values())
        rows.append(["recovery", "share of the oracle's gain", *shares])
    return rows


def format_summary(results: dict[str, Any]) -> str:
    rows = wer_rows(results)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            cell.ljust(width) if n < 2 else cell.rjust(width)
            for n, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    ]
    return "\n".join([lines[0], "-" * len(lines[0]), *lines[1:], "", verdict(results)])
