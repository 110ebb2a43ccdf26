"""Rejects an invalid query before any work is done."""

import asyncio

from cascade.errors import InputError, LimitError
from cascade.format.names import check_clip_id, encode
from cascade.gallery.searching.said import phrase_of
from cascade.milvus.filters import compile_filter
from cascade.queries import Query
from cascade.settings.limits import Limits

# Each id costs a read of the store.
_MOST_EXAMPLES, _MOST_EXCLUDED = 100, 1000


async def check_query(query: Query, limits: Limits, *, has_file: bool) -> None:
    edit, has_source = query.edit or "", has_file or query.video_id is not None
    if has_file and query.video_id is not None:
        raise InputError("a search takes one source: a video or an id, not both")
    encode(query.said or "", "said")
    if not phrase_of(query) and not has_source and not edit.strip() and not query.like:
        raise InputError("a search needs an edit, a source video or both, or else `said`, or a clip in `like`")
    if not has_source and (query.start is not None or query.end is not None):
        raise InputError("start and end say where the source is in its video, and there is no source")
    if query.end is not None and query.end <= (query.start or 0):
        raise InputError(f"the source's end ({query.end:g} s) must come after its start ({query.start or 0:g} s)")
    if len(edit) > limits.edit_characters:
        raise LimitError(
            f"the edit has {len(edit):,} characters, and the limit is {limits.edit_characters:,} "
            "(limits.edit_characters)"
        )
    for name, count in (("top", query.top), ("offset", query.offset)):
        if count > limits.top:
            raise LimitError(f"{name} is {count:,}, and the limit is {limits.top:,} (limits.top)")
    encode(edit, "the edit")
    if query.video_id is not None:
        check_clip_id(query.video_id)
    if query.like or query.unlike or query.exclude:
        await asyncio.to_thread(_check_id_lists, query)
    if query.filter is not None:
        await asyncio.to_thread(compile_filter, query.filter, limits.filter_depth)


def _check_id_lists(query: Query) -> None:
    for name, ids, most in (
        ("like", query.like, _MOST_EXAMPLES),
        ("unlike", query.unlike, _MOST_EXAMPLES),
        ("exclude", query.exclude, _MOST_EXCLUDED),
    ):
        if len(ids) > most:
            raise LimitError(f"{name} has {len(ids):,} ids, and the limit is {most:,}")
        for clip_id in ids:
            check_clip_id(clip_id)
    if both := set(query.like) & set(query.unlike):
        raise InputError(f"{min(both)!r} is in both like and unlike")
