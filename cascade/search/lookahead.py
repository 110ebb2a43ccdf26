"""How much work a query starts before it knows that it needs it. This changes its speed, never its outcome."""

from typing import Protocol


class Lookahead(Protocol):
    """Says how much work may start now. The page or verdict needed next counts too, and starts even with no room."""

    def pages(self, scored: int) -> int:
        """About how many pages there is room for now, when `scored` pages of this pass are done."""

    def verdicts(self) -> int:
        """How many more verdicts there is room for now."""


class NoLookahead:
    def pages(self, scored: int) -> int:
        return 0

    def verdicts(self) -> int:
        return 0
