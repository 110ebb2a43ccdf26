"""What Locust is told to send, and what it notes about each request."""

from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from cascade.results import Trace
from loadtests.scenarios import Phase

Way = Literal["id", "upload", "stream", "ingest"]
Outcome = Literal["ok", "degraded", "refused", "failed"]

ROUTES = ("bypassed", "shallow", "expanded", "described", "verified")
ORDER_VARIABLE = "LOADTEST_ORDER"


class Request(BaseModel):
    phase: str
    at: float
    """Seconds from the start."""
    way: Way
    gallery: str
    video_id: str | None = None
    file: Path | None = None
    edit: str | None = None


class Order(BaseModel):
    phases: list[Phase]
    requests: list[Request]
    """Sorted by the time at which each is due."""
    timeout: float
    stop_when_saturated: bool = False


class Sample(BaseModel):
    phase: str
    at: float
    way: Way
    outcome: Outcome
    seconds: float
    """Counted from when the request was due, so that a sender that falls behind hides no waiting."""
    late: float = 0
    """How many seconds after it was due the request was sent."""
    first_seconds: float | None = None
    """The seconds until a stream's first ranking."""
    trace: Trace | None = None
    error: str | None = None


def routes(trace: Trace) -> list[str]:
    """A query can take several routes, as in the paper's tables. A description counts even if it is discarded."""
    taken = {
        "bypassed": trace.bypassed,
        "expanded": trace.extra_pages > 0,
        "described": trace.calls.get("describe", 0) > 0,
        "verified": bool(trace.checked),
    }
    return [route for route, took in taken.items() if took] or ["shallow"]
