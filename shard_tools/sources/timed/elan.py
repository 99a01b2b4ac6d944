"""ELAN's annotation files (.eaf)."""

from __future__ import annotations

import re
from itertools import groupby
from pathlib import Path
from urllib.parse import unquote
from xml.etree import ElementTree
from xml.parsers.expat import ErrorString

from shard_tools.errors import InputError
from shard_tools.sources.listing import Reading
from shard_tools.sources.records import parse_seconds
from shard_tools.sources.timed.cue import MAX_TRANSCRIPT_CHARACTERS, Cue, Transcript
from shard_tools.sources.timed.tiers import Tier, speech_of
from shard_tools.text import Line, read_document

_DECLARED_ENCODING = re.compile(
    rb"<\?xml[^>]*encoding=[\"']((?:iso|windows|cp|latin|koi|gb|shift|euc|big)[\w-]*)", re.I
)

Span = tuple[float, float]


def read(path: Path, reading: Reading) -> Transcript:
    root, line = _parse(path, reading.encoding), Line(path, 0, "")
    media = sorted(root.iter("MEDIA_DESCRIPTOR"), key=lambda one: not one.get("MIME_TYPE", "").startswith("audio"))
    origin = parse_seconds(line, media[0].get("TIME_ORIGIN", "0")) if media else 0.0
    times = {
        slot.get("TIME_SLOT_ID"): (origin + parse_seconds(line, value)) / 1000
        for slot in root.iter("TIME_SLOT")
        if (value := slot.get("TIME_VALUE"))
    }
    spans = _spans(root, times)
    tiers = [_tier(tier, spans, line) for tier in root.iter("TIER")]
    urls = [one.get(key) for one in media for key in ("RELATIVE_MEDIA_URL", "MEDIA_URL")]
    names = [unquote(url).removeprefix("file://").removeprefix("file:") for url in urls if url]
    return speech_of(tiers, reading.columns.get("text"), path)._replace(media=names)


def _parse(path: Path, encoding: str | None) -> ElementTree.Element:
    with path.open("rb") as file:
        declared = _DECLARED_ENCODING.match(file.read(200))
    text = read_document(path, declared[1].decode() if declared else encoding, MAX_TRANSCRIPT_CHARACTERS)
    if "<!ENTITY" in text:
        raise InputError(f"{path} defines XML entities, which ELAN never does. They are not read")
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise Line(path, error.position[0], "").error(f"not valid XML: {ErrorString(error.code)}") from None
    if root.tag != "ANNOTATION_DOCUMENT":
        raise InputError(f"{path} is not an ELAN file: it has no ANNOTATION_DOCUMENT")
    return root


def _spans(root: ElementTree.Element, times: dict[str | None, float]) -> dict[str | None, Span]:
    """Return the span of each annotation, by its id.

    Annotations with a boundary that has no time share the span of their whole run. One that refers to another
    annotation has that one's span.
    """
    spans: dict[str | None, Span] = {}
    for tier in root.iter("TIER"):
        run: list[ElementTree.Element] = []
        for annotation in tier.iter("ALIGNABLE_ANNOTATION"):
            run.append(annotation)
            start, end = times.get(run[0].get("TIME_SLOT_REF1")), times.get(annotation.get("TIME_SLOT_REF2"))
            if end is not None:
                spans |= {one.get("ANNOTATION_ID"): (start, end) for one in run if start is not None}
                run = []
    parents = {one.get("ANNOTATION_ID"): one.get("ANNOTATION_REF") for one in root.iter("REF_ANNOTATION")}
    while resolved := {key: spans[parent] for key, parent in parents.items() if parent in spans and key not in spans}:
        spans |= resolved
    return spans


def _tier(tier: ElementTree.Element, spans: dict[str | None, Span], line: Line) -> Tier:
    """Read a tier, and join its annotations that share a span. Those without times get a span of no length."""
    annotations = [one for one in tier.iterfind("ANNOTATION/*") if one.findtext("ANNOTATION_VALUE", "").strip()]
    cues = []
    for span, group in groupby(annotations, lambda one: spans.get(one.get("ANNOTATION_ID"), (0.0, 0.0))):
        text = " ".join(word for one in group for word in one.findtext("ANNOTATION_VALUE", "").split())
        cues.append(Cue(line, *span, text))
    cues.sort(key=lambda cue: cue.start)
    return Tier(tier.get("TIER_ID", ""), cues, tier.get("PARTICIPANT", "").strip() or None)
