"""What the doctor finds."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from cascade.errors import CovrageError, ModelError


@dataclass
class Check:
    name: str
    passed: bool = True
    detail: str = ""
    """What was seen."""
    advice: str | None = None
    """What to do about a failure."""

    def expect(self, holds: object, detail: str) -> None:
        self.detail = detail
        if not holds:
            raise ModelError(detail)


class Report:
    def __init__(self, on_check: Callable[[Check], None]) -> None:
        self.checks: list[Check] = []
        self._on_check = on_check

    @contextmanager
    def checking(self, name: str, advice: str) -> Iterator[Check]:
        """Any error in the block fails this check, and goes no further."""
        check = Check(name)
        try:
            yield check
        except Exception as error:
            cause = str(error) if isinstance(error, CovrageError) else f"{type(error).__name__}: {error}"
            check.passed, check.detail, check.advice = False, cause, advice
        self.checks.append(check)
        self._on_check(check)
