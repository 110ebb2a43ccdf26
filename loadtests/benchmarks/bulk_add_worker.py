"""Adds videos with no decoding and a model that costs nothing. Both today's code and the released code run this.

Arguments: the settings as JSON, a folder, how many videos, and how many at once.
"""

import asyncio
import json
import sys
import time
from collections import Counter
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from cascade.engine import Engine
from cascade.settings import Settings
from cascade.video import Sample
from loadtests.benchmarks.scaling_parts import InstantModel


class NoDecoder:
    async def scan(self, path: Path, **limits: Any) -> Any:
        shape = {"duration": 5.0, "width": 64, "height": 64, "media_type": "video/mp4", "plays_in_browsers": True}
        return SimpleNamespace(**shape, warnings=(), recorded=None)

    async def split(self, scan: Any, *_: Any, **__: Any) -> list[tuple[float, float]]:
        return [(0.0, scan.duration)]

    async def sample(self, scan: Any, start: float, end: float, views: Any, *_: Any) -> Sample:
        return Sample({view.pack: b"pack" for view in views}, b"thumbnail")


class Counting:
    """Stands in front of obstore, where each call is one request."""

    def __init__(self, objects: Any) -> None:
        self._objects, self.requests = objects, Counter[bool]()

    def __getattr__(self, method: str) -> Any:
        def call(key: Any, *args: Any, **options: Any) -> Any:
            self.requests[method == "put_async" and "/content/" in key] += 1
            return getattr(self._objects, method)(key, *args, **options)

        return call


async def run(settings: Settings, folder: Path, count: int, at_once: int) -> dict[str, float]:
    files = [folder / f"{number}.mp4" for number in range(count + 1)]
    for file in files:
        file.write_text(file.name)
    async with Engine.open(settings, InstantModel(1165)) as engine:
        parts: Any = engine._deps
        parts.decoder, waiting = NoDecoder(), iter(files)

        async def add_some() -> None:
            for file in waiting:
                await engine.add(file, file.name)

        await engine.add(first := next(waiting), first.name)
        parts.store._objects = counting = Counting(parts.store._objects)
        started = time.perf_counter()
        await asyncio.gather(*(add_some() for _ in range(at_once)))
        seconds, requests = time.perf_counter() - started, counting.requests[False]
        if (await engine.gallery()).videos != len(files):
            sys.exit("videos were lost")
    return {"rate": count / seconds, "requests": requests / count}


if __name__ == "__main__":
    given, place, *counts = sys.argv[1:]
    print(json.dumps(asyncio.run(run(Settings.model_validate_json(given), Path(place), *map(int, counts)))))
