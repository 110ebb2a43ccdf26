"""Fills a gallery in a folder directly, at a small part of the cost of adding its videos."""

# ruff: noqa: PTH103, PTH123 - paths would take most of the time

import hashlib
import os
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path

from benchmarks.support.synthetic import synthetic
from cascade.files.links import file_link
from cascade.format.layout import Generation, Record, digest, thumbnail_key


def write_videos(root: Path, generation: Generation, numbers: Iterable[int], original: Path) -> None:
    """Each video gets a record, a vector, a thumbnail and a link to `original`. Only a repair adds it to Milvus."""
    content, link = original.read_bytes(), file_link(original, original.stat().st_mtime_ns)
    shape = {"duration": 0.5, "width": 96, "height": 64, "media_type": "video/mp4", "plays_in_browsers": True}
    shared = {"sha256": hashlib.sha256(content).hexdigest(), "size": len(content), "link": link, **shape}
    shared |= {"added": datetime.now(UTC), "metadata": {}, "clips": [(0, 0.5)], "warnings": []}
    vectors = synthetic(0, 1024, generation.recipe.dimension)
    blank = Record.model_validate({"id": "@", "content": "0" * 32, "revision": "0" * 32, **shared}).encode()
    os.makedirs(f"{root}/{generation.folder}/videos", exist_ok=True)
    for number in numbers:
        token = digest(video := f"video-{number}")[:32]
        os.makedirs(f"{root}/{(clip := generation.clip_key(video, token, 0))}")
        for key, data in {
            thumbnail_key(clip): b"",
            **{f"{clip}/{view.pack}.pack": b"" for view in generation.recipe.frames.views},
            f"{generation.content_of(video, token)}/vectors.f32": vectors[number % len(vectors)].tobytes(),
            generation.record_key(video): blank.replace(b'"@"', f'"{video}"'.encode()).replace(
                b"0" * 32, token.encode()
            ),
        }.items():
            with open(f"{root}/{key}", "wb") as file:
                file.write(data)
