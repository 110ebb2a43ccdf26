"""A scenario is a list of phases, each with a fixed arrival rate."""

from collections.abc import Iterator
from typing import Literal

from pydantic import BaseModel

Scenario = Literal["steady", "ramp", "spike", "ingest"]

_RAMP_STEPS = 7
_PEAKS = {"ramp": 16.0, "spike": 5.0}


class Phase(BaseModel):
    name: str
    seconds: float
    rate: float
    """Searches a second."""
    ingest_rate: float = 0
    """Videos a second."""
    may_overload: bool = False
    """Refusals and slow answers miss no objective here. Errors still do."""

    def arrivals(self, rate: float) -> Iterator[float]:
        """Yields the time of each arrival, in seconds from the phase's start."""
        count = max(round(rate * self.seconds), 1) if rate else 0
        return (number / rate for number in range(count))


def phases(scenario: Scenario, rate: float, seconds: float, peak: float | None, ingest_rate: float) -> list[Phase]:
    """The phases share `seconds` evenly. `peak` is the highest rate, as a multiple of `rate`."""
    peak = peak or _PEAKS.get(scenario, 1)
    match scenario:
        case "steady":
            return [Phase(name="steady", seconds=seconds, rate=rate)]
        case "ramp":
            rates = [rate * peak ** (step / (_RAMP_STEPS - 1)) for step in range(_RAMP_STEPS)]
            return [
                Phase(name=f"step {step + 1}", seconds=seconds / _RAMP_STEPS, rate=rate, may_overload=step > 0)
                for step, rate in enumerate(rates)
            ]
        case "spike":
            return [
                Phase(name="before", seconds=seconds / 4, rate=rate),
                Phase(name="spike", seconds=seconds / 4, rate=rate * peak, may_overload=True),
                Phase(name="draining", seconds=seconds / 4, rate=rate, may_overload=True),
                Phase(name="after", seconds=seconds / 4, rate=rate),
            ]
        case "ingest":
            return [
                Phase(name="alone", seconds=seconds / 2, rate=rate),
                Phase(name="ingesting", seconds=seconds / 2, rate=rate, ingest_rate=ingest_rate),
            ]
