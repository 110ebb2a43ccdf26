"""How a benchmark prints what it measured."""

import os
import sys
from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    unit: str = ""
    at_least: float | None = None
    at_most: float | None = None

    @property
    def met(self) -> bool:
        high_enough = self.at_least is None or self.value >= self.at_least
        return high_enough and (self.at_most is None or self.value <= self.at_most)

    def __str__(self) -> str:
        bounds = {"at least": self.at_least, "at most": self.at_most}
        target = " and ".join(f"{word} {bound:.4g}" for word, bound in bounds.items() if bound is not None)
        verdict = f"{'met' if self.met else 'MISSED'}: {target}" if target else ""
        return f"{self.name:<64} {self.value:>9.4g} {self.unit:<6} load {os.getloadavg()[0]:4.1f}  {verdict}".rstrip()


class Figures:
    """Prints each figure as it comes, with the machine's load at that time."""

    def __init__(self) -> None:
        self._missed: list[str] = []

    def add(
        self, name: str, value: float, unit: str = "", *, at_least: float | None = None, at_most: float | None = None
    ) -> None:
        figure = Figure(name, value, unit, at_least, at_most)
        print(figure, flush=True)
        if not figure.met:
            self._missed.append(name)

    def exit_if_missed(self) -> None:
        if self._missed:
            sys.exit(f"missed: {'; '.join(self._missed)}")
