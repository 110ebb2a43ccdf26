import asyncio

import pytest

from cascade.errors import ModelError, TransientModelError
from cascade.models.retries import ServerQueue, with_retries
from cascade.settings.retries import Retries

QUICK = Retries(count=2, first_wait=0, call_seconds=0.2)


def calling(*outcomes):
    left = list(outcomes)

    async def call():
        outcome = left.pop(0)
        if isinstance(outcome, Exception):
            raise outcome
        await asyncio.sleep(3600 if outcome == "hang" else 0)
        return outcome

    return call


async def test_transient_failures_and_hangs_are_retried():
    assert await with_retries(calling(TransientModelError("busy"), "hang", "answer"), QUICK) == "answer"


async def test_a_call_that_a_busy_server_has_lost_still_meets_its_limit():
    queue = ServerQueue()
    lost = asyncio.create_task(with_retries(calling("hang"), Retries(count=0, call_seconds=0.2), queue=queue))
    while not lost.done():
        await with_retries(calling("answer"), Retries(), queue=queue)
    with pytest.raises(TransientModelError, match="no answer"):
        await lost


async def test_retries_run_out():
    with pytest.raises(TransientModelError, match="3"):
        await with_retries(calling(*map(TransientModelError, "123"), "answer"), QUICK)


async def test_other_failures_are_final():
    with pytest.raises(ModelError, match="too long"):
        await with_retries(calling(ModelError("too long"), "answer"), QUICK)
