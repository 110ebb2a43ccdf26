import asyncio

import pytest

from cascade.common import timing


def at(span, started, ended):
    span.started, span.ended = started, ended
    return span


def test_each_moment_counts_once_for_the_innermost_span_and_work_comes_before_waiting():
    root = at(timing.Span(timed=True), 0, 20)
    call = at(root.child("call", "model"), 1, 12)
    at(call.child("queue", "waiting"), 1, 5)
    at(call.child("frames", "decoding"), 4, 7)
    beside = at(root.child("another call"), 10, 18)
    beside.add([(0, 6, "waiting"), (6, 30, "storage")], shift=10)
    assert root.breakdown(0, 20) == {"other": 1 + 2, "waiting": 3 + 4, "decoding": 3, "model": 5, "storage": 2}
    assert root.breakdown(6, 13) == {"decoding": 1, "model": 5, "waiting": 1}
    assert call.breakdown(11, 15) == {"model": 1, "other": 3}


def test_a_span_that_is_still_open_counts_up_to_now():
    root = timing.Span(timed=True)
    queue = root.child("queue", "waiting")
    assert root.breakdown(queue.started, queue.started + 4) == {"waiting": pytest.approx(4)}


def test_a_wait_in_another_process_moves_the_start_back():
    root = timing.Span(timed=True)
    root.started = 10
    root.add_earlier_wait(3)
    root.add_earlier_wait(-5)
    assert root.breakdown(root.started, 11) == {"waiting": 3, "other": 1}


async def test_nothing_is_kept_outside_a_search_or_by_a_task_that_outlives_one():
    async def work():
        with timing.span("work") as span:
            return span

    assert await work() is None
    with timing.timed("search") as search, timing.timed("the same search") as inner:
        assert inner is search and (await work()).root is search
        later = asyncio.create_task(work())
    assert await later is None
