"""What a search's trace counts as waiting, and what as the model's work. Each wait is held for a known least time."""

import asyncio
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from cascade.common import timing
from cascade.common.caches import LoadingCache
from cascade.errors import TransientModelError
from cascade.models.retries import with_retries
from cascade.models.threads import run_in
from cascade.settings.retries import Retries
from serve.calls.sharing import Shared, answer_cache
from tests.core.test_search import TERSE, Watched
from tests.service.tracing import breakdown_of
from tests.support.waiting import eventually

HELD = 0.05
# The event loop's timers may fire a little early.
LEAST = 0.9 * HELD


async def parts_of(call):
    with timing.timed("search") as search, timing.span("call", "model"):
        await call
    return search.breakdown(search.started, search.ended)


async def test_every_stage_is_divided_and_an_earlier_ranking_keeps_its_own_breakdown():
    rankings = []
    final = await Watched().run(on_ranking=rankings.append)
    parts = breakdown_of(final.trace.model_dump())
    assert {stage for stage in parts if "model" in parts[stage]} == {"embed", "describe", "rerank", "verify"}
    assert list(breakdown_of(rankings[0].trace.model_dump())) == ["prepare", "embed", "search"]


async def test_an_early_description_counts_only_while_the_search_waits_for_it():
    class Slow(Watched):
        async def note(self, role, *arguments):
            if role == "embed":
                await asyncio.sleep(HELD)
                self.embedded = True
            elif role == "describe":
                await eventually(lambda: hasattr(self, "embedded"))
                with timing.span("queue", "waiting"):
                    await asyncio.sleep(2 * HELD)

    parts = breakdown_of((await Slow(edit=TERSE).run()).trace.model_dump())
    assert parts["embed"]["model"] >= LEAST and "waiting" not in parts["embed"]
    assert parts["describe"]["waiting"] >= LEAST


async def test_a_stage_that_the_deadline_cuts_is_divided_too():
    result = await Watched(lambda role, *_: role == "rerank").run(seconds=0.5)
    assert breakdown_of(result.trace.model_dump())["rerank"]["model"] > 0


async def test_the_wait_for_a_models_thread_is_not_the_models_time():
    with ThreadPoolExecutor(1) as threads:
        threads.submit((free := threading.Event()).wait)
        queued = asyncio.create_task(parts_of(run_in(threads, time.sleep, HELD)))
        await asyncio.sleep(0)
        await asyncio.sleep(HELD)
        free.set()
        parts = await queued
    assert parts["waiting"] >= LEAST and parts["model"] >= LEAST


async def test_a_call_that_joins_anothers_work_is_waiting():
    async def work():
        await asyncio.sleep(HELD)
        return "answer"

    shared, loads = Shared(answer_cache(1000), lambda: "model", bool), LoadingCache(1000, len)
    for ask in (lambda: shared.one(["question"], work), lambda: loads.get("key", work)):
        first, second = await asyncio.gather(parts_of(ask()), parts_of(ask()))
        assert first["model"] >= LEAST and "waiting" not in first
        assert second["waiting"] >= LEAST


async def test_a_full_lock_and_the_delay_before_a_retry_are_waiting():
    lock, failures = asyncio.Lock(), [TransientModelError("busy")]

    async def work():
        async with timing.holding(lock, "queue"):
            await asyncio.sleep(HELD)

    async def fail_once():
        if failures:
            raise failures.pop()

    first, second = await asyncio.gather(parts_of(work()), parts_of(work()))
    assert "waiting" not in first and min(second["waiting"], second["model"]) >= LEAST
    assert (await parts_of(with_retries(fail_once, Retries(first_wait=HELD))))["waiting"] >= LEAST
