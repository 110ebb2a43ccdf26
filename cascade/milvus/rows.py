"""A video as rows in Milvus: one for each clip.

The first clip's row is the video's head, and has the same key in every revision. The other rows count only while
the head has their revision. So one write, of the head, adds, replaces or removes a video of any length.
"""

import json
from collections.abc import Iterator
from typing import Any

from cascade.format.layout import Generation, Record
from cascade.format.metadata import as_text, facets
from cascade.format.names import MAX_ID_BYTES, clip_id
from cascade.roles import Candidate, Vector

Row = dict[str, Any]

TEXT_FIELDS = {"video": 2 * MAX_ID_BYTES + 1, "revision": 32, "content": 32, "sha256": 64, "metadata": 65_535}
WHOLE_FIELDS = ("number", "clips")
REAL_FIELDS = ("start", "end")
HIT_FIELDS = [*TEXT_FIELDS, *WHOLE_FIELDS, *REAL_FIELDS]


def head_key(video: str) -> str:
    """Sorts as ids do, after all other rows, and needs no escaping."""
    return "v" + video.encode().hex()


def video_id(head: str) -> str:
    return bytes.fromhex(head[1:]).decode()


def rows_of(record: Record, vectors: Vector) -> Iterator[Row]:
    """With the head last."""
    shared = {
        "video": head_key(record.id),
        "revision": record.revision,
        "content": record.content,
        "sha256": record.sha256,
        "metadata": as_text(record.metadata),
        "clips": len(record.clips),
        **facets(record.metadata),
    }
    for number, (start, end) in reversed(list(enumerate(record.clips))):
        key = f"c{record.revision}.{number}" if number else shared["video"]
        yield {"key": key, "number": number, "start": start, "end": end, "vector": vectors[number], **shared}


def candidate(generation: Generation, row: Row) -> Candidate:
    video = video_id(row["video"])
    return Candidate(
        id=clip_id(video, row["start"], row["end"], row["clips"]),
        video=video,
        key=generation.clip_key(video, row["content"], row["number"]),
        similarity=max(-1.0, min(1.0, row["similarity"])),
        start=row["start"],
        end=row["end"],
        metadata=json.loads(row["metadata"]),
    )
