"""Adds, replacements, removals and transcripts, and the audit of what they leave."""

import copy
import hashlib
import itertools
import json
import random
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from cascade.engine import Engine
from cascade.errors import InputError
from cascade.format.layout import is_words_key
from cascade.gallery.writing.transcripts import transcripts_of
from cascade.queries import Query
from cascade.storage.store import Store
from covrage.client import AsyncClient
from tests.drills.harness.run import Run
from tests.drills.harness.traffic import Traffic
from tests.gallery.writer import IDS, words_of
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
        self.with_words: list[tuple[str, State]] = []
        """The videos and their states whose words were acknowledged too."""
        self._spans: list[History] = []

    @contextmanager
    def span(self) -> Iterator["History"]:
        """Yields a history that allows each state which a video may have had at any moment of the block."""
        span = copy.copy(self)
        span.allowed, span.with_words = copy.deepcopy((self.allowed, self.with_words))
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

    def told(self, video: str, state: State) -> None:
        self.with_words.append((video, state))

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
        await self._audit_words(run, backend, {video.id: video.metadata for video in videos.values()})

    async def _audit_words(self, run: Run, backend: Engine | AsyncClient, states: dict[str, Any]) -> None:
        """Acknowledged words are there, all words are of their video's content, and a search finds just those."""
        stored, found = set[tuple[str, str | None]](), set[tuple[str, str | None]]()
        for video, state in states.items():
            if isinstance(backend, Engine):
                transcripts = await transcripts_of(await backend.dependencies(GALLERY), GALLERY, video)
            else:
                transcripts = await backend.transcripts(video, gallery=GALLERY)
            texts, own = [cue.text for it in transcripts for cue in it.cues], words_of(state).cues[0].text
            was_told = (video, state) in self.with_words
            run.require(own in texts or not was_told, f"{video} has lost its words {own!r}: {texts}")
            # A video also inherits the words of a copy, which name another step.
            run.require(all(Path(state["file"]).stem in it for it in texts), f"{video} has another file's {texts}")
            stored |= {(video, text) for text in texts}
        for said in {text for _, text in stored} | {"spoken"}:
            # A gallery with no words refuses the search.
            with suppress(InputError):
                hits = (await backend.search(Query(said=said, top=100, group="none"), gallery=GALLERY)).results
                found |= {(hit.video, hit.said) for hit in hits}
        run.require(found == stored, f"a search and the store differ in these words: {found ^ stored}")


class Writes:
    def __init__(self, traffic: Traffic, history: History) -> None:
        self._traffic, self._history, self._steps = traffic, history, itertools.count()
        self.seed(0)

    def seed(self, seed: int) -> None:
        self._chances = {video: random.Random(f"{seed}{video}") for video in IDS}

    async def any(self, video: str) -> bool:
        file = self._chances[video].choice([*self._history.files, None])
        return await self.change(video, file) and (file is None or await self.tell(video))

    async def tell(self, video: str) -> bool:
        """Stores words for a video whose last write was acknowledged."""
        [state] = self._history.allowed[video]
        words = words_of(state).model_dump()
        if response := await self._traffic.send(
            "PUT", f"/v1/galleries/{GALLERY}/transcripts/{video}", [200], json=words
        ):
            self._history.told(video, state)
            self._traffic.count("written", response)
        return response is not None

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
    values = [json.loads(record.data) for record in records if record]
    named, words = {it["content"] for it in values}, {it["words"]["file"] for it in values if "words" in it}
    stray = [key for key in keys if "/claims/" in key or ("/content/" in key and key.split("/")[5] not in named)]
    return stray + [key for key in keys if is_words_key(key) and Path(key).stem not in words]


def _write(folder: Path, colour: str, seconds: int) -> Path:
    """Writes a video of one colour. One of more than a minute is split into clips when it is added."""
    image = np.full((64, 96, 3), COLOURS[colour], np.uint8)
    return Path(write_video(folder / f"{colour}-{seconds}s.mp4", [image] * seconds, rate=1))
