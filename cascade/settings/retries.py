"""How long a model call may take, and how often it is tried again."""

from pydantic import Field

from cascade.common.schema import Strict


class Retries(Strict):
    count: int = Field(5, ge=0)
    """Retries after a transient failure."""
    first_wait: float = Field(0.5, ge=0)
    """Seconds before the first retry. Each wait doubles, with jitter."""
    longest_wait: float = Field(30, ge=0)
    """The most seconds between retries."""
    call_seconds: float = Field(300, gt=0)
    """The longest that one call may take, not counting its wait at a model server behind our other calls."""
    probe_seconds: float = Field(120, gt=0)
    """The longest that one batch of probes may take."""
