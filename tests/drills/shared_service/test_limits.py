"""Input at each stated limit, and one step past it.

A form that is one byte too large is refused only at its end, which takes seconds.
"""

import json
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pytest

from cascade.format.names import MAX_ID_BYTES
from cascade.gallery.browsing import MAX_PAGE
from cascade.milvus.filters import MAX_TESTS
from serve.api.forms import TEXT_BYTES
from tests.drills.harness.curl import Reply, curl, padded
from tests.drills.harness.processes import MIB, memory_cap
from tests.drills.harness.searches import GALLERY
from tests.drills.harness.site import Site
from tests.support.videos import write_video

pytestmark = pytest.mark.drill

_CAP = 1024 * MIB
_REFUSAL_SECONDS = 5
_TALLEST = 4320


@dataclass(frozen=True)
class Limit:
    name: str
    most: int
    send: Callable[[int], Awaitable[Reply]]
    """Sends input of the given size."""
    step: int = 1


async def test_limits(site: Site) -> None:
    """Under a memory cap, input at a limit must succeed, and input past it must be refused with the limit named."""
    run = site.run
    async with memory_cap(run, site.service.processes, _CAP) as memory:
        for limit in _limits(site):
            past, within = await limit.send(limit.most + limit.step), await limit.send(limit.most)
            run.note(
                f"{limit.name}, {limit.most:,}: {within.status} in {within.seconds:.2f} s; "
                f"past it {past.status} in {past.seconds:.2f} s ({past.detail[-70:]})"
            )
            named = str(limit.most) in past.detail.replace(",", "")
            run.require(200 <= within.status < 300, f"{limit.name} at the limit: {within.status} {within.detail}")
            run.require(past.status in (413, 422) and named, f"{limit.name} past it: {past.status} {past.detail}")
            run.require(past.seconds < _REFUSAL_SECONDS, f"{limit.name}: the refusal took {past.seconds:.0f} s")
    run.note(f"memory grew by at most {(max(memory) - memory[0]) // MIB} MiB, from {memory[0] // MIB} MiB")
    run.require(await site.searches.all_right(), "searches fail afterwards")
    await site.check_whole()


def _limits(site: Site) -> list[Limit]:
    url, folder, clip, settings = site.service.url, site.run.folder, site.history.files[0], site.service.settings
    stated = settings.limits

    def add(video: Path, *options: str, name: str = "v", gallery: str = "limits") -> Awaitable[Reply]:
        return curl(f"{url}/v1/galleries/{gallery}/videos/{name}?replace=true", "-XPUT", f"-Fvideo=@{video}", *options)

    def upload(video: Path) -> Awaitable[Reply]:
        return curl(f"{url}/v1/galleries/limits/videos/v?replace=true", "--upload-file", video)

    def search_by(video: Path) -> Awaitable[Reply]:
        return curl(f"{url}{GALLERY}/search", f"-Fvideo=@{video}", "-Fedit=red")

    def post(path: str, body: dict[str, Any], size: int = 0) -> Awaitable[Reply]:
        (file := folder / "body.json").write_text(json.dumps(body).ljust(size))
        return curl(url + path, "--data-binary", f"@{file}", "-HContent-Type: application/json")

    def search(size: int = 0, **fields: Any) -> Awaitable[Reply]:
        return post(f"{GALLERY}/search", {"edit": "red", **fields}, size)

    def start_import(count: int) -> Awaitable[Reply]:
        sources = [{"url": str(clip), "id": str(number)} for number in range(count)]
        return post("/v1/galleries/limits/imports", {"sources": sources})

    def video(seconds: int = 1, width: int = 64, height: int = 64) -> Path:
        frames = [np.zeros((height, width, 3), np.uint8)] * seconds
        return Path(write_video(folder / "limit.mp4", frames, rate=1, options={"preset": "ultrafast"}))

    return [
        Limit("sources of an import", settings.api.import_items, start_import),
        Limit("characters of an edit", stated.edit_characters, lambda size: search(edit="é" * size)),
        Limit("results", stated.top, lambda size: search(top=size)),
        Limit("depth of a filter", stated.filter_depth, lambda size: search(filter=_nested(size))),
        # The filter's two objects count as parts too.
        Limit("parts of a filter", MAX_TESTS, lambda size: search(filter={"n": {"$in": list(range(size - 2))}})),
        Limit("bytes of JSON", TEXT_BYTES, search),
        Limit("videos on a page", MAX_PAGE, lambda size: curl(f"{url}{GALLERY}/videos?limit={size}")),
        Limit("bytes of an id", MAX_ID_BYTES, lambda size: add(clip, name="v" * size)),
        Limit("characters of a gallery's name", 64, lambda size: add(clip, gallery="g" * size)),
        Limit("bytes of metadata", stated.metadata_bytes, lambda size: add(clip, f"-Fmetadata={_metadata(size)}")),
        Limit("seconds of a source", int(stated.query_seconds), lambda size: search_by(video(size))),
        Limit("seconds of a video", int(stated.video_seconds), lambda size: add(video(size))),
        Limit("bytes of a source", stated.query_bytes, lambda size: search_by(padded(clip, size))),
        Limit("bytes of a video", stated.video_bytes, lambda size: upload(padded(clip, size))),
        # H.264 needs an even width.
        Limit("pixels", stated.frame_pixels, lambda size: add(video(2, size // _TALLEST, _TALLEST)), 2 * _TALLEST),
    ]


def _nested(depth: int) -> dict[str, Any]:
    return {"n": 1} if depth == 1 else {"$not": _nested(depth - 1)}


def _metadata(size: int) -> str:
    return '{"n":"' + "x" * (size - 8) + '"}'
