"""A search's deadline, while the search waits in a queue."""

from cascade.queries import Query

WAITED_TOO_LONG = "the deadline passed while the search waited its turn; allow more time"


def less_the_wait(query: Query, seconds: float) -> Query:
    """Shortens the query's deadline by the time spent in a queue, or on an attempt whose replica died."""
    if query.deadline_ms is None:
        return query
    return query.model_copy(update={"deadline_ms": max(query.deadline_ms - round(1000 * max(seconds, 0)), 1)})
