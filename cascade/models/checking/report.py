"""What the doctor finds."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

from cascade.errors import CovrageError, ModelError

T = TypeVar("T")
OnProgress = Callable[[str, int, int], None]
"""Receives a check's name, the number of its steps that are done, and their total."""


@dataclass
class Check:
    name: str
    passed: bool = True
    detail: str = ""
    """What was seen."""
    advice: str | None = None
    """What to do about a failure or a warning."""
    warning: bool = False
    """The check passed, but what was seen will make searches worse."""

    def expect(self, holds: object, detail: str) -> None:
        self.detail = detail
        if not holds:
            raise ModelError(detail)

    def warn_unless(self, holds: object, detail: str) -> None:
        self.detail, self.warning = detail, not holds


class Report:
    def __init__(self, on_check: Callable[[Check], None], on_progress: OnProgress = lambda *_: None) -> None:
        self.checks: list[Check] = []
        self._on_check, self._on_progress = on_check, on_progress

    @contextmanager
    def checking(self, name: str, advice: str) -> Iterator[Check]:
        """Any error in the block fails this check, and goes no further."""
        check = Check(name)
        self._on_progress(name, 0, 1)
        try:
            yield check
        except Exception as error:
            cause = str(error) if isinstance(error, CovrageError) else f"{type(error).__name__}: {error}"
            check.passed, check.warning, check.detail = False, False, cause
        if check.warning or not check.passed:
            check.advice = advice
        self.checks.append(check)
        self._on_check(check)

    def steps(self, check: Check, items: Sequence[T]) -> Iterator[T]:
        """Yields the items of a slow check, and reports how many are done."""
        for done, item in enumerate(items):
            self._on_progress(check.name, done, len(items))
            yield item
