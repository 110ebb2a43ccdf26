"""Adds, replaces and removes videos until it is killed, and prints each change before and after it.

Arguments: the settings as JSON, the gallery, a seed, and the video files.
"""

import asyncio
import itertools
import json
import random
import sys
from contextlib import suppress

from cascade.engine import Engine
from cascade.errors import NotFoundError
from cascade.format.frame_loader import frame_loader
from cascade.settings import Settings
from tests.support.roles import ColourModels

IDS = ("a", "b", "c", "d")


async def main(values, gallery, seed, *files):
    settings = Settings(**json.loads(values))

    async def write(engine, video):
        chance = random.Random(f"{seed}{video}")
        for step in itertools.count():
            file = chance.choice([*files, None])
            state = file and {"file": file, "step": f"{seed}.{step}"}
            print(json.dumps(["begun", video, state]), flush=True)
            if state:
                await engine.add(file, video, gallery=gallery, metadata=state, replace=True, copy=step % 2 == 0)
            else:
                with suppress(NotFoundError):
                    await engine.remove(video, gallery=gallery)
            print(json.dumps(["done", video, state]), flush=True)

    async with Engine.open(settings, ColourModels(frame_loader(settings))) as engine:
        await asyncio.gather(*(write(engine, video) for video in IDS))


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
