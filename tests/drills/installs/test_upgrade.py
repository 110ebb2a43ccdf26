"""What each release stored, and a program written against it, meet today's service."""

import asyncio
import json
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from subprocess import PIPE
from typing import Any

import httpx
import numpy as np
import pytest

from benchmarks.support.released import RELEASES, Code, released
from cascade.settings.layers import merge
from tests.drills.harness.run import PATIENCE_SECONDS, Run, Stuck
from tests.drills.harness.service import Service
from tests.drills.harness.site import VALUES
from tests.service.clips import PAIRS, write_clip
from tests.service.puppets import Strings
from tests.support.milvus_server import milvus_server, why_unavailable
from tests.support.roles import COLOURS
from tests.support.s3 import s3_server
from tests.support.videos import write_video

pytestmark = pytest.mark.drill

_PROGRAM = Path(__file__).with_name("released_program.py")


async def test_upgrade(run: Run) -> None:
    """A release leaves long videos, metadata and an unfinished import: in a data folder, and on Milvus and S3."""
    if reason := why_unavailable():
        raise Stuck(reason)
    _write_videos(run.folder / "videos")
    for commit in RELEASES:
        with released(commit) as release:
            await _upgrade(run, release, f"{commit} in a data folder", {})
            with milvus_server(run.folder / f"milvus-{commit}") as milvus, s3_server() as s3:
                servers = {"milvus": {"uri": milvus.uri, "seconds": 60}, "store": s3.store_settings()}
                await _upgrade(run, release, f"{commit} on servers", servers)


async def _upgrade(run: Run, release: Code, name: str, storage: dict[str, Any]) -> None:
    strings, videos = Strings(run.folder), run.folder / "videos"
    values = merge(VALUES, {**storage, "api": {"fetch_from": [str(videos)], "import_concurrency": 1}})
    old = Service(run, values, {**strings.env, "PYTHONPATH": str(release.folder)}, run.folder / name)
    async with _running(old, is_release=True):
        await _step(release, old, "fill", videos)
        before = await _step(release, old, "look", videos)
        with strings.switched("slow-embed_clip"):
            await _step(release, old, "begin_import", videos)
        with strings.switched("hold-embed_clip"):
            (left,) = await _step(release, old, "imports", videos)
            await old.stop()
    run.require(0 < left["succeeded"] < len(PAIRS), f"{name}: the import was not left half done: {left}")

    new = Service(run, values, strings.env, run.folder / name)
    async with _running(new, is_release=False):
        after = await _step(release, new, "look", videos)
        changed = {key: (before[key], after.get(key)) for key in before if after.get(key) != before[key]}
        run.require(not changed and len(after) == len(before), f"{name}: this changed: {changed}")
        imported = await _step(release, new, "finish_import", videos)
        (ended,) = await _step(release, new, "imports", videos)
        whole = {**left, "state": "done", "succeeded": len(PAIRS)}
        run.require(ended == whole and len(imported) == len(PAIRS), f"{name}: the import ended as {ended}: {imported}")
        for promise, held in (await _step(release, new, "use", videos)).items():
            run.require(held, f"{name}: for the released client it is not true that {promise}")
    counts = f"{before['gallery']['videos']} videos in {before['gallery']['clips']} clips"
    run.note(f"{name}: {counts} were compared, and an import went on from {left['succeeded']} of {len(PAIRS)}")


@asynccontextmanager
async def _running(service: Service, *, is_release: bool) -> AsyncIterator[None]:
    try:
        await service.start()
        async with httpx.AsyncClient(timeout=60, trust_env=False) as http:
            routes = (await http.get(f"{service.url}/openapi.json")).json()["paths"]
        if ("/v1/timelines" in routes) == is_release:
            raise Stuck("the service runs the wrong code")
        yield
    finally:
        await service.stop()


async def _step(release: Code, service: Service, step: str, videos: Path) -> Any:
    with release.start("-P", _PROGRAM, service.url, step, videos, stdout=PIPE, stderr=PIPE) as program:
        try:
            output, errors = await asyncio.wait_for(asyncio.to_thread(program.communicate), PATIENCE_SECONDS)
        except TimeoutError:
            raise Stuck(f"the step {step} did not end") from None
        finally:
            program.kill()
    if program.returncode:
        raise Stuck(f"the step {step} failed: {errors[-1000:]}")
    return json.loads(output)


def _write_videos(folder: Path) -> None:
    for name in ("own", "imported"):
        (folder / name).mkdir(parents=True)
    for pair in PAIRS:
        write_clip(folder / "imported", *pair)
    write_clip(folder / "own", *reversed(PAIRS[0]))
    images = [np.full((64, 96, 3), colour, np.uint8) for colour in COLOURS.values()]
    for name, shots in (("forward", images), ("backward", images[::-1])):
        write_video(folder / "own" / f"{name}.mp4", [image for image in shots for _ in range(17)], rate=1)
