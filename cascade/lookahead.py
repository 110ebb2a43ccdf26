"""How much work a query starts before it knows that it needs it. This changes its speed, never its outcome."""

from typing import Protocol


class Lookahead(Protocol):
    def pages(self, scored: int) -> int:
        """How many pages to start beyond the one that is needed now, when `scored` pages of this pass are done."""

    def verdicts(self) -> int:
        """How many verdicts to start beyond the one that is needed now."""


class NoLookahead:
    def pages(self, scored: int) -> int:
        return 0

    def verdicts(self) -> int:
        return 0
