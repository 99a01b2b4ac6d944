"""Measured figures beside their targets."""

import math
import sys


class Targets:
    def __init__(self) -> None:
        self._missed: list[str] = []

    def check(self, name: str, value: float, at_least: float = -math.inf, at_most: float = math.inf) -> None:
        met = at_least <= value <= at_most
        bound = f"at least {at_least:g}" if at_least > -math.inf else f"at most {at_most:g}"
        print(f"{name:<62} {value:10.4g}   {bound}: {'met' if met else 'MISSED'}", flush=True)
        self._missed += [name] * (not met)

    def show(self, name: str, value: float) -> None:
        print(f"{name:<62} {value:10.4g}", flush=True)

    def finish(self) -> None:
        sys.exit(f"Missed: {'; '.join(self._missed)}" if self._missed else 0)
