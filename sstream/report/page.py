"""Write report.html, a single file that needs no network access, and a copy of it without the audio."""

from __future__ import annotations

from typing import Any

import jinja2

from shard_tools.storage import Location
from sstream.progress import clock
from sstream.recipe.results.run_folder import REPORT, REPORT_WITHOUT_AUDIO
from sstream.report import charts, summary
from sstream.report.private_paths import without_folders
from sstream.report.words import pieces


def write_report(results: dict[str, Any], analysis: dict[str, Any], out: Location) -> Location:
    loader = jinja2.PackageLoader("sstream.report", ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    environment.globals.update(charts=charts, clock=clock, pieces=pieces, summary=summary)
    steps = summary.next_steps(results, str(out))
    results, analysis = without_folders(results), without_folders(analysis)
    clips = sum(bool(each["audio"]) for key in ("samples", "to_transcribe") for each in analysis.get(key, ()))
    values = results | {"results": results, "analysis": analysis, "steps": steps, "silent_copy": REPORT_WITHOUT_AUDIO}
    for name, shown_clips in (REPORT, clips), (REPORT_WITHOUT_AUDIO, 0):
        (out / name).write(environment.get_template("page.html").render(values, clips=shown_clips).encode())
    return out / REPORT
