"""What a survey found, as lines for the terminal and as a page with plots and examples."""

from __future__ import annotations

from typing import Any, NamedTuple

import jinja2
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from shard_tools.audio.waveform import mp3_for_a_page
from shard_tools.layer import Layer, Row
from shard_tools.storage import Location
from sstream.layers.survey import Problem, main_language, problems

PAGE = "survey.html"
_EXAMPLES, _EXAMPLE_SECONDS, _BINS = 3, 15.0, 30
_PLOTS = {
    "seconds": "Length, in seconds",
    "speech_share": "Share of speech",
    "level_db": "Level, in dB of full scale",
    "snr_db": "Signal-to-noise ratio, in dB",
    "bandwidth_hz": "Bandwidth, in Hz",
}


class Amount(NamedTuple):
    utterances: int
    hours: float


class SurveySummary:
    """`languages` and `problems` say how much of the corpus has each. An utterance can have several problems."""

    def __init__(self, layer: Layer) -> None:
        self.layer, corpus = layer, layer.corpus
        tables = [
            layer.read(shard)
            .table.append_column("seconds", corpus.index(shard, "seconds")[0])
            .append_column("shard", pa.repeat(number, shard.utterances))
            for number, shard in enumerate(corpus.shards)
        ]
        self._table = table = pa.concat_tables(tables)
        self._problems = problems(main_language(table))
        self.total = _amount(table)
        self.problems = {name: _amount(table.filter(each.test)) for name, each in self._problems.items()}
        groups = table.group_by("language").aggregate([("seconds", "count"), ("seconds", "sum")]).to_pylist()
        self.languages = {
            row["language"]: Amount(row["seconds_count"], row["seconds_sum"] / 3600)
            for row in sorted(groups, key=lambda row: -row["seconds_sum"])
            if row["language"]
        }

    def __str__(self) -> str:
        lines = [f"{self.layer.corpus.location}: {self.total.utterances:,} utterances, {self.total.hours:,.2f} hours"]
        for title, amounts in {"Languages": self.languages, "Problems": self.problems}.items():
            lines += [f"{title}:"] if amounts else []
            lines += [
                f"  {name:<18}{hours:>11,.3f} hours{count:>10,} utterances" for name, (count, hours) in amounts.items()
            ]
        return "\n".join(lines)

    def write_page(self) -> Location:
        """Write a page into the layer. It holds its clips, and needs no network."""
        environment = jinja2.Environment(loader=jinja2.PackageLoader("sstream.report", "."), autoescape=True)
        examples = {name: self._examples(each) for name, each in self._problems.items()}
        plots = [self._histogram(column, title) for column, title in _PLOTS.items()]
        values = {"summary": self, "examples": examples, "plots": plots, "conditions": self._problems}
        (page := self.layer.location / PAGE).write(environment.get_template(PAGE).render(values).encode())
        return page

    def _histogram(self, column: str, title: str) -> dict[str, Any]:
        known = self._table.filter(self._table[column].is_valid())
        hours, edges = np.histogram(known[column].to_numpy(), _BINS, weights=known["seconds"].to_numpy() / 3600)
        return {"title": title, "hours": hours.tolist(), "edges": edges.tolist()}

    def _examples(self, problem: Problem) -> list[dict[str, Any]]:
        """A duplicate comes with the utterance that is kept in its place."""
        found = self._table.filter(problem.test)
        rows = found.take(np.unique(np.arange(min(_EXAMPLES, len(found))) * len(found) // _EXAMPLES)).to_pylist()
        for row in rows:
            row["audio"] = self._clip(row)
            if row["duplicate_of"]:
                row["kept_audio"] = self._clip(self._table.filter(pc.field("id") == row["duplicate_of"]).to_pylist()[0])
        return list(rows)

    def _clip(self, row: Row) -> str:
        corpus = self.layer.corpus
        shard = corpus.shards[row["shard"]]
        utterance = next(each for each in corpus.utterances(shard) if each.id == row["id"])
        return mp3_for_a_page(corpus.audio(shard, utterance), _EXAMPLE_SECONDS)


def _amount(table: pa.Table) -> Amount:
    return Amount(len(table), float(table["seconds"].to_numpy().sum()) / 3600)
