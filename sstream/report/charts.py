"""The geometry of the report's charts. The template draws them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

WIDTH, HEIGHT = 320, 200

Points = Sequence[Sequence[float]]


class Axis(NamedTuple):
    """An axis of a chart. With `log`, `low`, `high` and `step` are exponents of ten."""

    title: str
    low: float
    high: float
    step: float
    log: bool = False

    @classmethod
    def covering(cls, title: str, values: Sequence[float], least_step: float = 0) -> Axis:
        """Return a linear axis that covers `values` and 0, with about five round ticks."""
        bottom, top = min(*values, 0), max(*values, 1e-9)
        power = 10 ** math.floor(math.log10((top - bottom) / 5))
        step = max(next(n * power for n in (1, 2, 5, 10, 20) if n * power >= (top - bottom) / 5), least_step)
        return cls(title, step * math.floor(bottom / step), step * math.ceil(top / step - 1e-9), step)

    @classmethod
    def logarithmic(cls, title: str, values: Sequence[float]) -> Axis:
        return cls(title, math.floor(math.log10(min(values))), math.floor(math.log10(max(values))) + 1, 1, log=True)

    def share(self, value: float) -> float:
        """Return the position of `value` along the axis, from 0 to 1."""
        return ((math.log10(value) if self.log else value) - self.low) / (self.high - self.low)

    @property
    def ticks(self) -> list[tuple[float, str]]:
        steps = (self.low + n * self.step for n in range(round((self.high - self.low) / self.step) + 1))
        return [(self.share(value), f"{value:g}") for value in (10**step if self.log else step for step in steps)]


def chart(title: str, x: Axis, y: Axis, series: Mapping[str, Points], **style: bool) -> dict[str, Any]:
    """Return a chart's data for the template. `style` can ask for `dots` instead of lines, and for a `diagonal`."""
    placed = {
        name: [(round(WIDTH * x.share(a), 1), round(HEIGHT * (1 - y.share(b)), 1)) for a, b in points]
        for name, points in series.items()
    }
    return {"title": title, "x": x, "y": y, "series": placed, "dots": False, "diagonal": False, **style}


def training_charts(curves: Mapping[str, Sequence[Mapping[str, float]]]) -> list[dict[str, Any]]:
    charts = []
    for name, epochs in curves.items():
        keys = {"training": "loss"} | ({"held out": "held_out"} if "held_out" in epochs[0] else {})
        series = {label: [(n, epoch[key]) for n, epoch in enumerate(epochs, 1)] for label, key in keys.items()}
        losses = [loss for points in series.values() for _, loss in points]
        charts.append(chart(name, Axis.covering("epoch", [len(epochs)], 1), Axis.covering("loss", losses), series))
    return charts


def selection_chart(level: str, judged: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """Chart each confidence's error rate against the share of words or frames that is selected."""
    series = {
        name: [(100 * n / len(found["curve"]), 100 * wrong) for n, wrong in enumerate(found["curve"], 1)]
        for name, found in judged.items()
    }
    wrong = Axis.covering("% of them wrong", [1, *(share for points in series.values() for _, share in points)])
    return chart("Errors among the selected", Axis.covering(f"% of {level}s selected", [100]), wrong, series)


def calibration_chart(level: str, judged: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    axes = Axis.covering("confidence", [1]), Axis.covering(f"share of {level}s right", [1])
    return chart("Calibration", *axes, {name: found["calibration"] for name, found in judged.items()}, diagonal=True)


def state_chart(aligned: Sequence[int], decoded: Sequence[int]) -> dict[str, Any]:
    """Chart each tied state's share of decoded against aligned frames. An unseen state counts as half a frame."""
    percents = ([100 * max(count, 0.5) / max(sum(counts), 1) for count in counts] for counts in (aligned, decoded))
    points = list(zip(*percents, strict=True))
    axis = Axis.logarithmic("% of aligned frames", [share for point in points for share in point])
    y = axis._replace(title="% of decoded frames")
    return chart("Each tied state", axis, y, {"tied state": points}, dots=True, diagonal=True)
