"""Turn the tasks that Label Studio exports as JSON into rows. Each text area becomes a column under its own name."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import Any

from shard_tools.sources.tables.cells import Row
from shard_tools.sources.tables.fields import candidates
from shard_tools.text import Line

_NUMBERED_SPEAKER = re.compile(r"speaker|spk", re.IGNORECASE)


def is_task(item: Row) -> bool:
    """Return whether an object is a task, in the full form of the export or in the short one (JSON-MIN)."""
    data = item.get("data")
    is_full = isinstance(data, dict) and ("annotations" in item or isinstance(data.get("audio"), str))
    return is_full or ("annotation_id" in item and any(map(_are_regions, item.values())))


def rows_of(line: Line, task: Row) -> list[Row]:
    """Return a row for each region that has text, or else one for the whole file."""
    try:
        return list(_short_rows(task) if "annotation_id" in task else _full_rows(task))
    except (KeyError, TypeError, AttributeError):
        raise line.error("expected a task of Label Studio, whose annotations each have a `result`") from None
    except ValueError:
        raise line.error("the task has more or fewer texts than regions: export it as JSON, not as JSON-MIN") from None


def _full_rows(task: Row) -> Iterator[Row]:
    """Read the annotation that is marked as the truth, or else the last. A task's own text is only a draft."""
    annotations = [annotation for annotation in task.get("annotations") or () if not annotation.get("was_cancelled")]
    annotations.sort(key=lambda annotation: bool(annotation.get("ground_truth")))
    results = annotations[-1]["result"] if annotations else []
    texts: dict[tuple[Any, Any], Row] = {}
    labels: dict[tuple[Any, Any], Row] = {}
    for result in results:
        value = result.get("value", {})
        span = value.get("start"), value.get("end")
        if result["type"] == "textarea":
            text = value["text"]
            texts.setdefault(span, {})[result["from_name"]] = text if isinstance(text, str) else " ".join(text)
        elif chosen := value.get("labels") or value.get("choices"):
            labels.setdefault(span, {})[result["from_name"]] = chosen[0]
    draft = candidates("text", task["data"]) if texts or (not annotations and "annotations" in task) else []
    data = {name: value for name, value in task["data"].items() if name not in draft}
    for span in [span for span in texts if span[0] is not None] or [(None, None)]:
        times = {} if span[0] is None else {"start": span[0], "end": span[1]}
        yield data | times | _speaker(data, labels.get(span, {})) | texts.get(span, {})


def _short_rows(task: Row) -> Iterator[Row]:
    name, regions = next((name, value) for name, value in task.items() if _are_regions(value))
    data = {key: task[key] for key in candidates("audio", task)}
    column = next(iter(candidates("text", task.keys() - {name})), "text")
    texts = task.get(column) or [None] * len(regions)
    for region, text in zip(regions, [texts] if isinstance(texts, str) else texts, strict=True):
        speaker = _speaker(data, {name: region["labels"][0]} if region.get("labels") else {})
        yield data | speaker | {"start": region["start"], "end": region["end"], column: text}


def _speaker(data: Row, labels: Row) -> Row:
    """Find a region's speaker among its labels. `Speaker 1` is another person in each file."""
    for name, label in labels.items():
        if _NUMBERED_SPEAKER.match(label):
            audio = next((data[key] for key in candidates("audio", data)), "")
            return {"speaker": f"{PurePosixPath(str(audio)).stem}-{label}"}
        if candidates("speaker", [name]):
            return {"speaker": label}
    return {}


def _are_regions(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict) and "start" in value[0]
