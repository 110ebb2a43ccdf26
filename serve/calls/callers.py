"""What a call tells a replica about the span that made it."""

from typing import NamedTuple, Self

from cascade.common import timing


class Caller(NamedTuple):
    timed: bool
    """The caller wants to know what the replica's time went on."""
    headers: dict[str, str] | None
    """The W3C headers of its trace, if that is exported."""

    @classmethod
    def of(cls, span: timing.Span | None) -> Self:
        if span is None:
            return cls(False, None)
        return cls(span.timed, span.exported.headers() if span.exported else None)
