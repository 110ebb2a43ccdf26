"""Adds videos with less and less room left. Arguments: a folder on a small disk, and a video."""

import asyncio
import shutil
import sys
from pathlib import Path

from cascade.engine import Engine
from cascade.errors import StorageError
from cascade.format.frame_loader import frame_loader
from cascade.settings import Settings
from tests.gallery.helpers import SMALL, found
from tests.support.roles import ColourModels


async def main(folder, video):
    settings, filler = Settings(data_dir=folder, **SMALL), Path(folder, "filler")
    acknowledged, refused = set(), set()
    async with Engine.open(settings, ColourModels(frame_loader(settings))) as engine:
        await engine.add(video, "first")
        for pages in range(16):
            filler.write_bytes(bytes(shutil.disk_usage(folder).free - 4096 * pages))
            try:
                await engine.add(video, str(pages), metadata={"padding": "x" * 5000})
                acknowledged.add(str(pages))
            except StorageError as error:
                assert "No space left" in str(error), error
                refused.add(str(pages))
            filler.unlink()
            assert {"first", *acknowledged} <= set(await found(engine, "default"))
            # A search does not wait for a refused write to be finished, and the next add does.
            await engine.add(video, "first")
            assert await found(engine, "default") == [clip.id for clip in (await engine.clips())[0]]
    assert acknowledged and refused


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
