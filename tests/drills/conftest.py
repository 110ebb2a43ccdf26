import os
from collections.abc import Generator

import pytest

from tests.drills.harness.run import Run
from tests.drills.harness.stage import run_fixture

# It needs root and builds the image, so pytest finds it only when its path is given.
collect_ignore = ["pods"]

run = pytest.fixture(name="run")(run_fixture)
module_run = pytest.fixture(name="module_run", scope="module")(run_fixture)


def pytest_itemcollected(item: pytest.Item) -> None:
    if item.get_closest_marker("drill"):
        # Each wait in a drill has its own limit, and the longest drill takes half an hour.
        item.add_marker(pytest.mark.timeout(0))
        if item.config.option.markexpr != "drill":
            item.add_marker(pytest.mark.skip("a drill ends every process beside it, so run it with `-m drill`"))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item: pytest.Function) -> Generator[None, None, None]:
    """A drill goes on after a violation, to find the others. This fails it at its end."""
    runs = [value for value in item.funcargs.values() if isinstance(value, Run)]
    if runs:
        print(f"\n  {item.function.__doc__} (load {os.getloadavg()[0]:.1f})", flush=True)
    try:
        yield
    finally:
        for each in runs:
            each.raise_violations()
