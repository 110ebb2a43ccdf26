import asyncio

from cascade.errors import ModelError
from cascade.settings import Settings
from serve.deployments.health import Health
from tests.support.roles import ColourModel

IMPATIENT = Settings(retries={"call_seconds": 0.01})


async def test_a_model_that_calls_itself_healthy_is_hung_once_it_has_work_and_stays_silent():
    health = Health(ColourModel(None), IMPATIENT)
    with health.asking():
        await asyncio.sleep(0.02)
        assert "no answer" in await health.fault()


async def test_an_idle_model_is_not_hung_though_its_last_call_was_cancelled():
    async def ask():
        with health.asking():
            await asyncio.Event().wait()

    health = Health(ColourModel(None), IMPATIENT)
    call = asyncio.create_task(ask())
    await asyncio.sleep(0)
    call.cancel()
    await asyncio.sleep(0.02)
    assert await health.fault() is None


async def test_a_dead_model_gives_its_own_cause():
    model = ColourModel(None)
    model.failing["check_health"] = ModelError("the engine is dead")
    assert await Health(model, Settings()).fault(quick=True) == "the engine is dead"
