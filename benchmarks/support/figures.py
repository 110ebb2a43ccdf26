"""How a benchmark prints what it measured."""

import os
import sys


class Figures:
    """Prints each figure as it comes, with the machine's load at that time."""

    def __init__(self) -> None:
        self._missed: list[str] = []

    def add(
        self, name: str, value: float, unit: str = "", *, at_least: float | None = None, at_most: float | None = None
    ) -> None:
        met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
        bounds = {"at least": at_least, "at most": at_most}
        target = " and ".join(f"{word} {bound:.4g}" for word, bound in bounds.items() if bound is not None)
        verdict = f"{'met' if met else 'MISSED'}: {target}" if target else ""
        print(f"{name:<64} {value:>9.4g} {unit:<6} load {os.getloadavg()[0]:4.1f}  {verdict}".rstrip(), flush=True)
        if not met:
            self._missed.append(name)

    def exit_if_missed(self) -> None:
        if self._missed:
            sys.exit(f"missed: {'; '.join(self._missed)}")
