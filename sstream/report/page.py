"""report.html: one file that needs no network."""

from __future__ import annotations

from typing import Any

import jinja2

from shard_tools.storage import Location
from sstream.progress import clock
from sstream.report.summary import verdict, wer_rows


def write_report(results: dict[str, Any], out: Location) -> Location:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("sstream.report", "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = environment.get_template("page.html").render(
        results, verdict=verdict(results), wer_rows=wer_rows(results), clock=clock
    )
    (out / "report.html").write(page.encode())
    return out / "report.html"
