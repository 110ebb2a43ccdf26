"""A large video comes faster than the service takes it, and leaves slower than the service sends it."""

import asyncio
import hashlib
import json

import httpx
import pytest

from tests.drills.harness.curl import curl, padded
from tests.drills.harness.processes import MIB, frozen, memory_cap
from tests.drills.harness.run import until
from tests.drills.harness.site import Site
from tests.drills.harness.traffic import HUNG_SECONDS

pytestmark = pytest.mark.drill

_CAP = 192 * MIB
_STALL_SECONDS = 3


async def test_transfers(site: Site) -> None:
    """Uploads while the API stands still, and downloads without reading, under a memory cap below the video's size."""
    run, gallery = site.run, f"{site.service.url}/v1/galleries/large"
    size = 2 * _CAP if run.quick else site.service.settings.limits.video_bytes
    video = padded(site.history.files[0], size)
    with video.open("rb") as file:
        sha256 = hashlib.file_digest(file, "sha256").hexdigest()
    (api,) = site.service.replicas("api")

    async with memory_cap(run, site.service.processes, _CAP) as memory:
        uploading = asyncio.create_task(curl(f"{gallery}/videos/large.mp4", "--upload-file", video))
        await until(lambda: site.service.request_files() or uploading.done(), "the upload to begin")
        with frozen(api):
            await asyncio.sleep(_STALL_SECONDS)
        reply = await uploading
    run.require(reply.status == 201 and json.loads(reply.text)["video"]["sha256"] == sha256, f"upload: {reply}")
    run.note(f"{size // MIB} MiB up in {reply.seconds:.0f} s: memory grew by {(max(memory) - memory[0]) // MIB} MiB")

    async with memory_cap(run, site.service.processes, _CAP) as memory:
        received = await _download_slowly(f"{gallery}/media?id=large.mp4&original=true")
    run.require(received == sha256, "the download differs from the upload")
    run.note(f"{size // MIB} MiB down: memory grew by {(max(memory) - memory[0]) // MIB} MiB")
    await site.traffic.send("DELETE", "/v1/galleries/large", [204])
    await site.check_whole()


async def _download_slowly(url: str) -> str:
    digest = hashlib.sha256()
    try:
        async with httpx.AsyncClient(timeout=HUNG_SECONDS, trust_env=False) as http, http.stream("GET", url) as reply:
            await asyncio.sleep(_STALL_SECONDS)
            async for chunk in reply.aiter_raw():
                digest.update(chunk)
    except httpx.TransportError as error:
        return repr(error)
    return digest.hexdigest()
