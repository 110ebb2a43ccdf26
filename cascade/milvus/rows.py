"""A video as rows in Milvus: one for each clip.

The first clip's row is the video's head, and has the same key in every revision. The other rows count only while
the head has their revision. So one write, of the head, adds, replaces or removes a video of any length.
"""

import json
from collections.abc import Iterable, Iterator
from typing import Any

from cascade.format.layout import Generation, Record
from cascade.format.metadata import MAX_FIELD_BYTES, as_text, facets
from cascade.format.names import MAX_ID_BYTES, clip_id
from cascade.format.origins import Known
from cascade.milvus.filters import compile_filter
from cascade.roles import Candidate, Vector

Row = dict[str, Any]

TEXT_FIELDS = {"video": 2 * MAX_ID_BYTES + 1, "revision": 32, "content": 32, "sha256": 64, "metadata": 65_535}
WHOLE_FIELDS = ("number", "clips")
REAL_FIELDS = ("start", "end")
HIT_FIELDS = [*TEXT_FIELDS, *WHOLE_FIELDS, *REAL_FIELDS]
ORIGIN = "origin"
"""A dynamic field of the head: where the video was found."""
SIDECARS, WORDS = "sidecars", "words"
"""Dynamic fields of the head: the record's stamp, and "said" if it has words, or "none" if a model heard none."""
HAS_TRANSCRIPT = f'(exists $meta["{WORDS}"])'
HAS_WORDS = f'({HAS_TRANSCRIPT} and $meta["{WORDS}"] == "said")'
KNOWN_FIELDS = ["key", "sha256", "metadata", ORIGIN, SIDECARS, WORDS]
OUTDATED = f"number == 0 and {compile_filter({'$duration': {'$exists': False}}, 2)}"
"""The heads that were written without built-in keys and an origin."""
_FOLDER_DEPTH = 32


def head_key(video: str) -> str:
    """Returns the key of a video's head row. It sorts as ids do, after all other rows, and needs no escaping."""
    return "v" + video.encode().hex()


def video_id(head: str) -> str:
    return bytes.fromhex(head[1:]).decode()


def key_of(head: str, revision: str, number: int) -> str:
    return f"c{revision}.{number}" if number else head


def most_bytes(fields: Iterable[str]) -> int:
    """Returns the most that a row's key and these fields take in a reply."""
    # One dynamic field brings all the others, which take up to 64 KiB. No vector is longer either.
    sizes = TEXT_FIELDS | dict.fromkeys((*WHOLE_FIELDS, *REAL_FIELDS), 8) | {"key": TEXT_FIELDS["video"]}
    names = {name if name in (*sizes, "vector") else "$meta" for name in ("key", *fields)}
    return sum(sizes.get(name, 1 << 16) + 16 for name in names)


def rows_of(record: Record, vectors: Vector) -> Iterator[Row]:
    """Yields a row for each clip. The head comes last, as writing it makes the video visible."""
    found = facets_of(record)
    head = {ORIGIN: _origin(record)} | ({SIDECARS: record.sidecars} if record.sidecars else {})
    # The origin is left out if it does not fit beside the facets. `index` then goes by the id and hash.
    if len(as_text(found)) + len(as_text(head)) >= MAX_FIELD_BYTES:
        head = {}
    if record.words:
        head[WORDS] = "said" if has_words(record) else "none"
    shared = {
        "video": head_key(record.id),
        "revision": record.revision,
        "content": record.content,
        "sha256": record.sha256,
        "metadata": as_text(record.metadata),
        "clips": len(record.clips),
        **found,
    }
    for number, (start, end) in reversed(list(enumerate(record.clips))):
        key = key_of(head_key(record.id), record.revision, number)
        row = {"key": key, "number": number, "start": start, "end": end, "vector": vectors[number], **shared}
        yield row if number else row | head


def facets_of(record: Record) -> dict[str, Any]:
    return facets(record.metadata, _built_in(record))


def has_words(record: Record) -> bool:
    return any(transcript.cues for transcript in record.transcripts)


def folders(video: str) -> list[str]:
    """Each folder that an id lies in, from the top down."""
    names = video.split("/")[:-1][:_FOLDER_DEPTH]
    return ["/".join(names[:depth]) for depth in range(1, len(names) + 1)]


def _built_in(record: Record) -> dict[str, Any]:
    known = {
        "$folder": folders(record.id) or "",
        "$duration": record.duration,
        "$width": record.width,
        "$height": record.height,
        "$recorded": record.recorded,
    }
    return {key: value for key, value in known.items() if value is not None}


def _origin(record: Record) -> str:
    """Encodes the origin with its place first, so that the videos from under one folder form one range."""
    origin = record.found_at()
    parts = origin.place, origin.stamp, str(record.size), "link" if record.link else "copy"
    return "\0".join(parts).encode().hex()


def under(place: str) -> str:
    """An expression for the heads of the videos that came from this place, or from under it."""
    starts = [f"{place}\0".encode().hex(), f"{place.removesuffix('/')}/".encode().hex()]
    ranges = (f'($meta["{ORIGIN}"] >= "{start}" and $meta["{ORIGIN}"] < "{start}g")' for start in starts)
    return f'((exists $meta["{ORIGIN}"]) and ({" or ".join(ranges)}))'


def between(first: str, last: str) -> str:
    """An expression for the heads of the videos whose places sort from `first` to `last`."""
    low, high = first.encode().hex(), f"{last}\0".encode().hex()
    return f'((exists $meta["{ORIGIN}"]) and $meta["{ORIGIN}"] >= "{low}" and $meta["{ORIGIN}"] < "{high}g")'


def known(head: Row) -> Known:
    place, stamp, size, kind = bytes.fromhex(head[ORIGIN]).decode().split("\0") if head.get(ORIGIN) else ("", "", 0, "")
    return Known(
        id=video_id(head["key"]),
        sha256=head["sha256"],
        size=int(size),
        metadata=json.loads(head["metadata"]),
        place=place,
        stamp=stamp,
        linked=kind == "link",
        sidecars=head.get(SIDECARS) or "",
        has_words=bool(head.get(WORDS)),
    )


def candidate(generation: Generation, row: Row, *copies: Row) -> Candidate:
    video = video_id(row["video"])
    return Candidate(
        id=clip_id_of(row),
        video=video,
        key=generation.clip_key(video, row["content"], row["number"]),
        similarity=max(-1.0, min(1.0, row["similarity"])),
        start=row["start"],
        end=row["end"],
        metadata=json.loads(row["metadata"]),
        copies=tuple(map(clip_id_of, copies)),
    )


def clip_id_of(row: Row) -> str:
    return clip_id(video_id(row["video"]), row["start"], row["end"], row["clips"])
