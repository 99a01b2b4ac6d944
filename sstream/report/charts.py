"""The geometry of the report's charts. The template draws them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

WIDTH, HEIGHT = 320, 200

Points = Sequence[Sequence[float]]


class Axis(NamedTuple):
    """With `log`, it runs over powers of ten."""

    title: str
    low: float
    high: float
    step: float
    log: bool = False

    @classmethod
    def covering(cls, title: str, values: Sequence[float], least_step: float = 0) -> Axis:
        """With 0 on it, and about five round ticks."""
        bottom, top = min(*values, 0), max(*values, 1e-9)
        power = 10 ** math.floor(math.log10((top - bottom) / 5))
        step = max(next(n * power for n in (1, 2, 5, 10, 20) if n * power >= (top - bottom) / 5), least_step)
        return cls(title, step * math.floor(bottom / step), step * math.ceil(top / step - 1e-9), step)

    @classmethod
    def logarithmic(cls, title: str, values: Sequence[float]) -> Axis:
        return cls(title, math.floor(math.log10(min(values))), math.floor(math.log10(max(values))) + 1, 1, log=True)

    def share(self, value: float) -> float:
        return ((math.log10(value) if self.log else value) - self.low) / (self.high - self.low)

    @property
    def ticks(self) -> list[tuple[float, str]]:
        steps = (self.low + n * self.step for n in range(round((self.high - self.low) / self.step) + 1))
        return [(self.share(value), f"{value:g}") for value in (10**step if self.log else step for step in steps)]


def chart(title: str, x: Axis, y: Axis, series: Mapping[str, Points], **style: bool) -> dict[str, Any]:
    """`style` can ask for `dots` in place of lines, and for a `diagonal`."""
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
    """A state that never occurs is drawn at half a frame."""
    points = [
        (100 * max(a, 0.5) / max(sum(aligned), 1), 100 * max(d, 0.5) / max(sum(decoded), 1))
        for a, d in zip(aligned, decoded, strict=True)
    ]
    axis = Axis.logarithmic("% of aligned frames", [share for point in points for share in point])
    y = axis._replace(title="% of decoded frames")
    return chart("Each tied state", axis, y, {"tied state": points}, dots=True, diagonal=True)
