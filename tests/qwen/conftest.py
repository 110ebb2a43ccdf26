import os

import pytest

from cascade.models import qwen
from cascade.settings.profiles import ROLES
from tests.qwen.helpers import Noise, settings_for
from tests.support.tiny_qwen import ENVIRONMENT


@pytest.fixture(scope="package", autouse=True)
def _engine_environment():
    """vLLM writes to the environment, LD_PRELOAD included, which must not reach other tests' processes."""
    before = dict(os.environ)
    os.environ.update(ENVIRONMENT)
    yield
    current_test = {name: value for name, value in os.environ.items() if name.startswith("PYTEST_")}
    os.environ.clear()
    os.environ.update(before | current_test)


@pytest.fixture(scope="package")
async def reference():
    """The models of all roles, on transformers and with greedy sampling."""
    settings = settings_for(qwen={"generation": {"temperature": 0}})
    models = {role: await getattr(qwen, f"load_{role}")(settings, Noise()) for role in ROLES}
    yield models
    for model in models.values():
        await model.close()
