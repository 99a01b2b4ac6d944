"""report.html: one file that needs no network."""

from __future__ import annotations

from typing import Any

import jinja2

from shard_tools.storage import Location
from sstream.progress import clock
from sstream.report import charts
from sstream.report.summary import certainty, describe_models, describe_rescoring, describe_selection, verdict
from sstream.report.words import pieces


def write_report(results: dict[str, Any], analysis: dict[str, Any], out: Location) -> Location:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("sstream.report", "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.globals.update(charts=charts, clock=clock, pieces=pieces)
    page = environment.get_template("page.html").render(
        results,
        analysis=analysis,
        trained_on=describe_models(results),
        verdict=verdict(results),
        certainty=certainty(results),
        rescoring=describe_rescoring(results),
        selected=describe_selection(results),
    )
    (out / "report.html").write(page.encode())
    return out / "report.html"
