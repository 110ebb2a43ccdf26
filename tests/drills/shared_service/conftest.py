from collections.abc import AsyncIterator

import pytest

from tests.drills.harness.processes import MIB
from tests.drills.harness.run import Run
from tests.drills.harness.site import Site, open_site
from tests.drills.harness.stage import run_fixture

package_run = pytest.fixture(name="package_run", scope="package")(run_fixture)


@pytest.fixture(scope="package")
async def site(package_run: Run) -> AsyncIterator[Site]:
    """Three limits are below their defaults, at which a success would take 8 GiB of disk or many minutes."""
    api = {"import_items": 20, "fetch_from": [str(package_run.folder)]}
    limits = {"video_bytes": 1024 * MIB, "video_seconds": 1800}
    async with open_site(package_run, {"limits": limits, "api": api}) as opened:
        yield opened
