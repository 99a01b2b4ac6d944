"""report.html: one file that needs no network."""

from __future__ import annotations

from typing import Any

import jinja2

from shard_tools.storage import Location
from sstream.progress import clock
from sstream.report import charts, summary
from sstream.report.words import pieces


def write_report(results: dict[str, Any], analysis: dict[str, Any], out: Location) -> Location:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("sstream.report", "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.globals.update(charts=charts, clock=clock, pieces=pieces, summary=summary)
    page = environment.get_template("page.html").render(results, results=results, analysis=analysis)
    (out / "report.html").write(page.encode())
    return out / "report.html"
