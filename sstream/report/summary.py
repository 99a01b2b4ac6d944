"""The results of a run, or of a sweep, in sentences and tables."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from itertools import product
from typing import Any

from sstream.report.next_step import best_next_step

MODELS = {
    "teacher": "given with --teacher",
    "seed": "transcribed speech alone",
    "initial": "transcribed and decoded speech",
    "final": "both, then re-tuned on transcribed speech",
    "oracle": "true transcripts of all speech",
}


def describe_models(results: dict[str, Any]) -> dict[str, str]:
    if "transcribed" not in results["corpora"]:
        return MODELS | {
            "seed": "nothing: the model as it came",
            "initial": "decoded speech",
            "final": "decoded speech",
        }
    if results.get("transcribed_by_teacher"):
        everything = "all the decoded speech"
        final = "the same, then re-tuned on the surest" if results["config"]["retune"] else everything
        return MODELS | {"seed": "the teacher's surest utterances", "initial": everything, "final": final}
    return MODELS if results["config"]["retune"] else MODELS | {"final": "both, with no re-tuning"}


def verdict(results: dict[str, Any]) -> str:
    """Say in one sentence whether self-training helped."""
    wer, role = results["wer"], _reported_set(results)
    if "final" not in wer:
        reason = "" if "untranscribed" in results["corpora"] else ", as there is no untranscribed speech"
        return f"Only the seed was trained{reason}. Its word error rate on {role} is {wer['seed'][role]:.1f}%."
    seed, final = wer["seed"][role], wer["final"][role]
    change = f"the word error rate on {role} went from {seed:.1f}% to {final:.1f}%"
    if final >= seed:
        return f"Self-training did not help: {change}."
    is_sure = results["intervals"].get("gain", {}).get(role, [1])[0] > 0
    outcome = "helped" if is_sure else "may have helped"
    return f"Self-training {outcome}: {change}, which is {(seed - final) / seed:.0%} fewer errors."


def certainty(results: dict[str, Any]) -> str:
    """Say in one sentence whether the gain could be chance."""
    if "gain" not in results["intervals"]:
        return ""
    low, high = results["intervals"]["gain"][_reported_set(results)]
    chance = "may be chance" if low <= 0 <= high else "is unlikely to be chance"
    interval = f"{low:.1f} to {high:.1f} points"
    units = results["resampled"][_reported_set(results)]
    return f"The gain's 95% interval, from resampling {units}, is {interval}, so the change {chance}."


def advice(results: dict[str, Any]) -> str:
    """Name the model to use, or return an empty string if that is the last one trained."""
    wer, best = results["wer"], results["best"]
    if best == "final" or "final" not in wer:
        return ""
    return f"Use the {best} model: it has {wer[best]['dev']:.1f}% on dev, and the final one {wer['final']['dev']:.1f}%."


def conditions(results: dict[str, Any]) -> list[str]:
    """Return the sentences that say what the verdict's figure means for new speech."""
    sentences = [*results.get("left_out", ()), *results["caveats"], *results["overlaps"]]
    best, role = results["best"], _reported_set(results)
    if (per_file := results["wer_per_file"]) and per_file[role] != results["wer"][best][role]:
        both = (
            f"On {role}, the {best} model has {results['wer'][best][role]:.1f}% when it hears all of a speaker's "
            f"utterances, as in `decode`, and {per_file[role]:.1f}% when it hears each alone, as in `transcribe`."
        )
        sentences.insert(0, both)
    return [*_old_domain(results), *sentences]


def _old_domain(results: dict[str, Any]) -> list[str]:
    """Say what fine-tuning has cost on the speech that the model knew, or that this was not measured."""
    best = results["best"]
    if not (old := results.get("old_domain")):
        is_adapted = results["config"].get("finetune", {}).get("model") and "outputs" not in results["curves"]
        unseen = "Fine-tuning costs accuracy on other speech. Give --old-domain to measure that, and to lessen it."
        return [unseen] if is_adapted and results["curves"] else []
    wer, held_out = old["wer"], f"On {old['words']:,} held-out words of the old domain"
    if old["is_transcribed"]:
        return [f"{held_out}, the model as it came has {wer['original']:.1f}%, and the {best} model {wer[best]:.1f}%."]
    return [f"{held_out}, the {best} model differs from the model as it came in {wer[best]:.1f}% of the words."]


def next_steps(results: dict[str, Any], out: str) -> list[tuple[str, str]]:
    """Return what the user can do next, as pairs of a sentence and a command, which may be empty.

    The commands are to be run in the folder `out`, and show no path outside it.
    """

    def inside(location: str, placeholder: str) -> str:
        return shlex.quote(location.removeprefix(f"{out}/")) if location.startswith(f"{out}/") else placeholder

    steps = [(f"Transcribe with the {results['best']} model.", f"sstream transcribe models/{results['best']} AUDIO")]
    steps += [(sentence, "") for sentence in [best_next_step(results), *results["warnings"]] if sentence]
    if layer := results["layers"].get("untranscribed"):
        corpus = inside(results["corpora"]["untranscribed"]["location"], "UNTRANSCRIBED_CORPUS")
        command = f"sstream export {corpus} to-do --format to-transcribe --layer {inside(layer, 'LAYER')}"
        steps.append(("Have the utterances transcribed that the model doubts most.", command))
        command = f"sstream import corrections {corpus} to-do"
        steps.append(
            ("Fill in the column `text` and import it. Then repeat your selftrain command as it was.", command)
        )
    return steps


def describe_rescoring(results: dict[str, Any]) -> str:
    if not (wer := results.get("wer_without_rescoring")):
        return ""
    last = "final" if "final" in results["wer"] else "seed"
    return f"All figures are after rescoring; without it, the {last} model has {wer[_reported_set(results)]:.1f}%."


def describe_selection(results: dict[str, Any]) -> str:
    if (selection := results.get("selection")) is None:
        return ""
    unit = selection["unit"]
    percent = selection["top_percent"] or 100
    lowest = selection["lowest_confidence"]
    kept = f"The top {percent:.1f}% of {unit}s were kept" if percent < 100 else f"All {unit}s were kept"
    if lowest > 0:
        kept += f" (those whose confidence `{selection['confidence']}` is about {lowest:.3f} or more)"
    if selection["exponent"]:
        kept += f", each weighted by its confidence to the power {selection['exponent']:g}"
    return f"The teacher decoded {selection['decoded_words']:,} words. {kept}."


def format_summary(results: dict[str, Any]) -> str:
    trained_on = describe_models(results)
    columns = [(rate, role) for rate in ("wer", "cer") if results.get(rate) for role in results[rate]["seed"]]
    rows = [["model", "trained on", *(f"{role} {rate.upper()}" for rate, role in columns)]]
    for name in results["wer"]:
        rows.append([name, trained_on[name], *(f"{results[rate][name][role]:.1f}%" for rate, role in columns)])
    if results["recovery"]:
        shares = ("n/a" if share is None else f"{share:.0%}" for share in results["recovery"].values())
        rows.append(
            ["recovery", "share of the oracle's gain", *shares, *[""] * (len(columns) - len(results["recovery"]))]
        )
    sentences = verdict(results), describe_rescoring(results), certainty(results), advice(results)
    lines = filter(None, [*sentences, *conditions(results), best_next_step(results)])
    return "\n".join([_table(rows, 2), "", *lines])


def format_sweep(table: Sequence[dict[str, Any]]) -> str:
    """Tabulate each model's WER on each set. With several random seeds, a column lists each run's final dev WER."""
    pairs = product(MODELS, ("dev", "test"))
    columns = [(name, role) for name, role in pairs if any(role in row["wer"].get(name, ()) for row in table)]
    several = len(table[0]["runs"]) > 1
    rows = [
        ["settings", *(f"{name} {role}" for name, role in columns), *(["final dev, by random seed"] if several else [])]
    ]
    for row in table:
        cells = [f"{row['wer'][name][role]:.1f}" if name in row["wer"] else "" for name, role in columns]
        by_seed = ", ".join(f"{[*run.values()][-1]['dev']:.1f}" for run in row["runs"])
        rows.append([row["name"], *cells, *([by_seed] if several else [])])
    return _table(rows, 1)


def _reported_set(results: dict[str, Any]) -> str:
    """Name the set to quote: test if there is one, since dev was used for tuning."""
    return "test" if "test" in results["wer"]["seed"] else "dev"


def _table(rows: list[list[str]], text_columns: int) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            cell.ljust(widths[n]) if n < text_columns else cell.rjust(widths[n]) for n, cell in enumerate(row)
        ).rstrip()
        for row in rows
    ]
    return "\n".join([lines[0], "-" * len(lines[0]), *lines[1:]])
