"""Requests with large bodies. Unlike httpx, curl stops sending when it is refused."""

import asyncio
import json
import os
import struct
import time
from dataclasses import dataclass
from pathlib import Path

from tests.drills.harness.traffic import HUNG_SECONDS


@dataclass(frozen=True)
class Reply:
    status: int
    """It is 0 if no response came."""
    text: str
    seconds: float

    @property
    def detail(self) -> str:
        return str(json.loads(self.text).get("detail")) if self.text.startswith("{") else self.text


async def curl(url: str, *options: str | Path) -> Reply:
    fixed = ["--silent", "--globoff", "--noproxy", "*", "--max-time", str(2 * HUNG_SECONDS), "-w", "%{http_code}"]
    began = time.monotonic()
    process = await asyncio.create_subprocess_exec("curl", *fixed, *options, url, stdout=asyncio.subprocess.PIPE)
    output = (await process.communicate())[0].decode(errors="replace")
    return Reply(int(output[-3:]), output[:-3], time.monotonic() - began)


def padded(video: Path, size: int) -> Path:
    """Copies an MP4, and pads it to `size` with a box of zeros that take no room on the disk."""
    content, path = video.read_bytes(), video.with_name(f"padded-{size}.mp4")
    path.write_bytes(content + struct.pack(">I4s", size - len(content), b"free"))
    os.truncate(path, size)
    return path
