"""Adds, replacements and removals, and the audit of what they leave."""

import copy
import hashlib
import itertools
import json
import random
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from cascade.engine import Engine
from cascade.queries import Query
from cascade.storage.store import Store
from covrage.client import AsyncClient
from tests.drills.harness.run import Run
from tests.drills.harness.traffic import Traffic
from tests.gallery.writer import IDS
from tests.support.roles import COLOURS
from tests.support.videos import write_video

GALLERY = "changing"

State = dict[str, Any] | None
"""A video's metadata, which names its file and its write; None if it is absent."""


class History:
    """The states that each video may be in: the last one acknowledged, or any that was tried since."""

    def __init__(self, folder: Path) -> None:
        self.files = [_write(folder, colour, seconds) for colour in ("red", "blue") for seconds in (4, 64)]
        self.allowed: dict[str, list[State]] = {video: [None] for video in IDS}
        self.acknowledged = 0
        self._spans: list[History] = []

    @contextmanager
    def span(self) -> Iterator["History"]:
        """Yields a history that allows each state which a video may have had at any moment of the block."""
        span = copy.copy(self)
        span.allowed = copy.deepcopy(self.allowed)
        self._spans.append(span)
        try:
            yield span
        finally:
            self._spans.remove(span)

    def begun(self, video: str, state: State) -> None:
        for history in (self, *self._spans):
            history.allowed.setdefault(video, [None]).append(state)

    def done(self, video: str, state: State) -> None:
        self.allowed[video] = [state]
        self.acknowledged += 1

    def open_writes(self) -> int:
        return sum(len(states) > 1 for states in self.allowed.values())

    async def audit(self, run: Run, backend: Engine | AsyncClient, *, colours: bool = True) -> None:
        """The list, the counts, a search and the stored files must all show one allowed state of each video."""
        videos = {video.id: video for video in (await backend.videos(gallery=GALLERY)).videos}
        hits = (await backend.search(Query(edit="red", top=100, policy="fast", group="none"), gallery=GALLERY)).results
        counts = await backend.gallery(GALLERY)
        for name, allowed in self.allowed.items():
            state = videos[name].metadata if name in videos else None
            run.require(state in allowed, f"the video {name} is {state}, and should be one of {allowed}")
            self.allowed[name] = [state]
        listed = {clip.id: video.metadata for video in videos.values() for clip in video.clips}
        found = {hit.id: hit.metadata for hit in hits}
        run.require(found == listed and len(hits) == len(found), f"a search shows {found}, and the list {listed}")
        run.require((counts.videos, counts.clips) == (len(videos), len(listed)), f"{counts} is not the list {listed}")
        for video in videos.values():
            content = Path(str(video.metadata["file"])).read_bytes()
            run.require(video.sha256 == hashlib.sha256(content).hexdigest(), f"{video.id} has another write's file")
        for hit in (hit for hit in hits if hit.id in listed):
            await backend.frames(hit.id, "rerank", gallery=GALLERY)
            is_red = Path(str(hit.metadata["file"])).name.startswith("red")
            run.require(not colours or is_red == (hit.similarity > 0.5), f"{hit.id} has another write's vector")


class Writes:
    def __init__(self, traffic: Traffic, history: History) -> None:
        self._traffic, self._history, self._steps = traffic, history, itertools.count()
        self.seed(0)

    def seed(self, seed: int) -> None:
        self._chances = {video: random.Random(f"{seed}{video}") for video in IDS}

    async def any(self, video: str) -> bool:
        return await self.change(video, self._chances[video].choice([*self._history.files, None]))

    async def change(self, video: str, file: Path | None) -> bool:
        """Writes the video, or removes it if there is no file. Says whether that was acknowledged."""
        path = f"/v1/galleries/{GALLERY}/videos/{video}"
        state = {"file": str(file), "step": next(self._steps)} if file else None
        self._history.begun(video, state)
        if file:
            form = {"data": {"metadata": json.dumps(state)}, "files": {"video": file.read_bytes()}}
            response = await self._traffic.send("PUT", f"{path}?replace=true", [200, 201], **form)
        else:
            response = await self._traffic.send("DELETE", path, [204, 404])
        if response:
            self._history.done(video, state)
            self._traffic.count("written", response)
        return response is not None


async def stray_keys(store: Store) -> list[str]:
    """Returns write claims, and content that no record names. With no write under way, there should be none."""
    keys = await store.keys(f"galleries/{GALLERY}")
    records = [await store.read(key) for key in keys if "/videos/" in key]
    named = {json.loads(record.data)["content"] for record in records if record}
    return [key for key in keys if "/claims/" in key or ("/content/" in key and key.split("/")[5] not in named)]


def _write(folder: Path, colour: str, seconds: int) -> Path:
    """Writes a video of one colour. One of more than a minute is split into clips when it is added."""
    image = np.full((64, 96, 3), COLOURS[colour], np.uint8)
    return Path(write_video(folder / f"{colour}-{seconds}s.mp4", [image] * seconds, rate=1))
