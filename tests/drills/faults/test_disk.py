"""The disk with the data and the temporary files fills up. It is a small tmpfs, in a mount namespace of its own."""

import asyncio
import shutil
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import pytest

from tests.drills.harness.processes import MIB
from tests.drills.harness.run import Run, Stuck, until
from tests.drills.harness.service import environment
from tests.drills.harness.site import Site, open_site
from tests.drills.harness.stage import new_run

pytestmark = pytest.mark.drill

_BYTES = 32 * MIB
_PAGE = 4096
# With a little room, writes fail at a later step than with none.
_FREE_PAGES = (0, 6, 16)


async def test_disk(run: Run) -> None:
    """Fills the disk to the last byte, and to a few pages short of that."""
    (folder := run.folder / "disk").mkdir()
    mount = f'mount -t tmpfs -o size={_BYTES} tmpfs "$0" && exec "$@" "$0"'
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, str(folder), sys.executable, "-m", __name__]
    inside = await asyncio.create_subprocess_exec(*command, env=environment(run.folder / "tmp"))
    run.require(await inside.wait() == 0, "the drill on the small disk failed")


async def _on_the_small_disk(folder: Path) -> None:
    async with new_run() as run, open_site(run, disk=folder) as site:
        await _fill(folder, site)


async def _fill(folder: Path, site: Site) -> None:
    if shutil.disk_usage(folder).total != _BYTES:
        raise Stuck(f"{folder} is not the drill's own small disk")
    filler = folder / "filler"
    for pages in _FREE_PAGES:
        async with site.fault(f"{pages * _PAGE // 1024} KiB free"):
            with filler.open("wb", buffering=0) as file:
                await until(partial(_refill, site, file.write, folder, pages), "requests to meet the full disk")
            filler.unlink()
        site.run.require(pages or site.traffic.causes, "nothing was refused on a full disk")
        unclear = [cause for cause in site.traffic.causes if "No space left" not in cause]
        site.run.require(not unclear, f"refusals do not name the full disk: {unclear}")


def _refill(site: Site, write: Callable[[bytes], object], folder: Path, pages: int) -> bool:
    """Fills any room that has come free, and says whether enough requests have met the full disk."""
    with suppress(OSError):
        write(bytes(max(shutil.disk_usage(folder).free - pages * _PAGE, 0)))
    return len(site.traffic.seconds["refused"]) >= 8 or len(site.traffic.seconds["written"]) >= 30


if __name__ == "__main__":
    asyncio.run(_on_the_small_disk(Path(sys.argv[1])))
