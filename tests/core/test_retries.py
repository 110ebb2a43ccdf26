import asyncio

import pytest

from cascade.errors import ModelError, TransientModelError
from cascade.models.retries import with_retries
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


async def test_retries_run_out():
    with pytest.raises(TransientModelError, match="3"):
        await with_retries(calling(*map(TransientModelError, "123"), "answer"), QUICK)


async def test_other_failures_are_final():
    with pytest.raises(ModelError, match="too long"):
        await with_retries(calling(ModelError("too long"), "answer"), QUICK)
