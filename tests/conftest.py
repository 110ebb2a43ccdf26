import argparse
import os
import signal
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, settings

pytest_plugins = ["tests.support.lanes", "tests.support.service"]

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=100, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# The developer's own settings must not reach the tests.
for variable in [name for name in os.environ if name.startswith(("COVRAGE_", "OTEL_"))]:
    del os.environ[variable]
os.environ.update(VLLM_NO_USAGE_STATS="1", DO_NOT_TRACK="1", HF_HUB_DISABLE_TELEMETRY="1")
# A script's background job ignores Ctrl-C, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    drills = parser.getgroup("drills")
    drills.addoption("--quick", action="store_true", help="run the short form of each drill")
    drills.addoption("--seeds", type=_seeds, metavar="FIRST-LAST", help="the moments to kill at (default: 0-19)")


def pytest_configure(config):
    # Beside another test worker, torch's threads spend their time waiting for each other. Drills have the machine.
    if config.option.markexpr != "drill":
        os.environ.setdefault("OMP_NUM_THREADS", "1")


def _seeds(text):
    first, _, last = text.partition("-")
    with suppress(ValueError):
        if seeds := range(int(first), int(last or first) + 1):
            return seeds
    raise argparse.ArgumentTypeError(f"{text!r} is neither a seed nor a range such as 0-19")


@pytest.fixture(scope="session", autouse=True)
def _scratch_data_dir(tmp_path_factory):
    os.environ["COVRAGE_DATA_DIR"] = str(tmp_path_factory.mktemp("data"))
