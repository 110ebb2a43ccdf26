"""Fills a gallery in a folder directly, at a small part of the cost of adding its videos."""

import hashlib
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path

from cascade.files.links import file_link
from cascade.format.layout import Generation, Record, digest, thumbnail_key
from loadtests.benchmarks.scaling_parts import synthetic


def write_videos(root: Path, generation: Generation, numbers: Iterable[int], original: Path) -> None:
    """Each has a record, a vector and a thumbnail, and links to `original`. Milvus knows none until a repair."""
    content, link = original.read_bytes(), file_link(original, original.stat().st_mtime_ns)
    shape = {"duration": 0.5, "width": 96, "height": 64, "media_type": "video/mp4", "plays_in_browsers": True}
    shared = {"sha256": hashlib.sha256(content).hexdigest(), "size": len(content), "link": link, **shape}
    shared |= {"added": datetime.now(UTC), "metadata": {}, "clips": [(0, 0.5)], "warnings": []}
    vectors = synthetic(0, 1024, generation.recipe.dimension)
    for number in numbers:
        token = digest(video := f"video-{number}")[:32]
        record = Record.model_validate({"id": video, "content": token, "revision": token, **shared})
        for key, data in {
            thumbnail_key(generation.clip_key(video, token, 0)): b"",
            generation.vectors_key(record): vectors[number % len(vectors)].tobytes(),
            generation.record_key(video): record.encode(),
        }.items():
            (root / key).parent.mkdir(parents=True, exist_ok=True)
            (root / key).write_bytes(data)
