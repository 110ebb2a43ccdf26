"""How a benchmark reports what it measured, and when it fails.

A goal (`at_least`, `at_most`) is what we aim for. A missed goal is reported and fails nothing. A `floor`, or a
`ceiling` where less is better, is the worst value that noise explains. A figure beyond it fails the benchmark.

Only ratios, counts and recalls have them, since seconds and bytes depend on the machine. Each is the worst recorded
value, moved by the spread of the recorded runs and rounded outward. A ratio of times or of memory is allowed at least a
tenth, or a quarter if it has only one run. A count that depends on timing is allowed a twentieth, and a count of
errors nothing. A recall that never varied is allowed a miss or two. They hold for a benchmark's default sizes on an
idle machine.
"""

import json
import os
import sys
from datetime import UTC, datetime
from pathlib import Path

from tests.support.components import REPORTS


class Figures:
    """Prints each figure as it comes, with the machine's load at that time, and appends it to a JSON Lines file."""

    def __init__(self, report: Path = REPORTS / "benchmarks.jsonl") -> None:
        self._report = report
        started = datetime.now(UTC).isoformat(timespec="seconds")
        self._run = {"benchmark": Path(sys.argv[0]).stem, "arguments": sys.argv[1:], "started": started}
        self._regressed: list[str] = []

    def add(
        self,
        name: str,
        value: float,
        unit: str = "",
        *,
        at_least: float | None = None,
        at_most: float | None = None,
        floor: float | None = None,
        ceiling: float | None = None,
    ) -> None:
        verdicts, load = [], os.getloadavg()[0]
        if goal := _describe(at_least, at_most):
            verdicts.append(f"{'met' if _within(value, at_least, at_most) else 'MISSED'}: {goal}")
        if not _within(value, floor, ceiling):
            verdicts.append(f"REGRESSED: must be {_describe(floor, ceiling)}")
            self._regressed.append(name.strip())
        verdict = "; ".join(verdicts)
        print(f"{name:<64} {value:>9.4g} {unit:<6} load {load:4.1f}  {verdict}".rstrip(), flush=True)
        figure = {"name": name.strip(), "value": float(value), "unit": unit, "load": round(load, 1), "verdict": verdict}
        self._report.parent.mkdir(parents=True, exist_ok=True)
        with self._report.open("a", encoding="utf-8") as file:
            print(json.dumps(self._run | figure), file=file)

    def exit_if_regressed(self) -> None:
        if self._regressed:
            sys.exit(f"regressed: {'; '.join(self._regressed)}")


def _within(value: float, low: float | None, high: float | None) -> bool:
    return (low is None or value >= low) and (high is None or value <= high)


def _describe(low: float | None, high: float | None) -> str:
    bounds = {"at least": low, "at most": high}
    return " and ".join(f"{words} {bound:.4g}" for words, bound in bounds.items() if bound is not None)
