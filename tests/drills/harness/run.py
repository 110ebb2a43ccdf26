"""What every drill is given, and how it reports."""

import asyncio
import inspect
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from pathlib import Path

PATIENCE_SECONDS = 180


class Stuck(Exception):
    """The drill cannot go on."""


@dataclass
class Run:
    folder: Path
    """A scratch folder, which is empty at the start and removed at the end."""
    quick: bool = False
    seeds: range = range(20)
    violations: list[str] = field(default_factory=list)
    failed: bool = False

    def note(self, text: str) -> None:
        print(f"  {text}", flush=True)

    def require(self, holds: object, violation: str) -> None:
        if not holds and violation not in self.violations:
            self.violations.append(violation)
            self.failed = True
            self.note(f"VIOLATION: {violation}")

    def raise_violations(self) -> None:
        """Raises those found since the last call."""
        found, self.violations = self.violations, []
        if found:
            raise AssertionError("\n".join([f"{len(found)} violations:", *found]))


async def until(
    condition: Callable[[], object | Awaitable[object]], what: str, seconds: float = PATIENCE_SECONDS
) -> float:
    """Waits until the condition holds, and returns the seconds that it took."""
    began = time.monotonic()
    while not (await holds if inspect.isawaitable(holds := condition()) else holds):
        if time.monotonic() - began > seconds:
            raise Stuck(f"waited {seconds:g} s for {what}")
        await asyncio.sleep(0.2)
    return time.monotonic() - began


async def remaining(find: Callable[[], Awaitable[list[str]]], seconds: float = 30) -> list[str]:
    """Waits for `find` to return nothing. After `seconds`, returns what it still finds."""
    deadline = time.monotonic() + seconds
    while (found := await find()) and time.monotonic() < deadline:
        await asyncio.sleep(0.5)
    return found
