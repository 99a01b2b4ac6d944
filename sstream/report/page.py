"""Write report.html, a single file that needs no network access."""

from __future__ import annotations

from typing import Any

import jinja2

from shard_tools.storage import Location
from sstream.progress import clock
from sstream.report import charts, summary
from sstream.report.words import pieces


def write_report(results: dict[str, Any], analysis: dict[str, Any], out: Location) -> Location:
    loader = jinja2.PackageLoader("sstream.report", ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    environment.globals.update(charts=charts, clock=clock, pieces=pieces, summary=summary)
    page = environment.get_template("page.html").render(results, results=results, analysis=analysis, out=out)
    (out / "report.html").write(page.encode())
    return out / "report.html"
