"""More rows than one reply holds, on Milvus Lite, on a server, and on one that gives short replies."""

import hashlib
import random
from datetime import UTC, datetime

import numpy as np
import pytest
from pymilvus import MilvusClient

from cascade.common.vectors import unit
from cascade.format.layout import Record, new_token
from cascade.milvus import listing, rows
from cascade.milvus.collection import Collection, most_rows
from cascade.milvus.connection import Milvus
from cascade.milvus.filters import compile_filter
from cascade.milvus.nearest import Mask, nearest
from cascade.settings import Settings

QUERY = np.float32([1, 0, 0, 0])
LONG, SHORT = 1100, 1060


class Limited(Milvus):
    """Refuses what Zilliz Cloud's smaller plans refuse. With `is_short`, it leaves out the end of long replies."""

    is_short = False

    async def call(self, method, *arguments, **options):
        assert options.get("limit", 0) <= 1024
        found = await super().call(method, *arguments, **options)
        if method == "query":
            assert len(found) <= 1024
            return sorted(found, key=lambda row: row["key"])[:400] if self.is_short and "limit" in options else found
        return [found[0][:50]] if self.is_short and method == "search" else found


def record_of(video, clips=1, content=None, **metadata):
    shape = {"size": 1, "duration": clips, "width": 1, "height": 1, "media_type": "", "plays_in_browsers": True}
    return Record(
        id=video,
        content=new_token(),
        sha256=hashlib.sha256((content or video).encode()).hexdigest(),
        link=None,
        added=datetime.now(UTC),
        metadata=metadata,
        clips=[(clip, clip + 1) for clip in range(clips)],
        warnings=[],
        **shape,
    )


def at(*similarities):
    return np.float32([[it, (1 - it**2) ** 0.5, 0, 0] for it in similarities])


@pytest.fixture(scope="module", params=["lite", "server", "short-server"])
async def collection(request, tmp_path_factory):
    """Two long videos lie nearest, the first of which never changes. Then come a copy of a video, and short ones."""
    server = {} if request.param == "lite" else {"uri": request.getfixturevalue("milvus").uri, "index": "FLAT"}
    milvus = Limited(Settings(data_dir=tmp_path_factory.mktemp("rows"), milvus=server | {"seconds": 120}))
    await milvus.take_folder()
    collection = Collection(milvus, "many_rows")
    if not await collection.exists():
        await collection.create(4)
        videos = [
            (record_of("still", LONG), at(*[0.99] * LONG)),
            (record_of("moving", LONG), at(*np.linspace(0.95, 0.98, LONG))),
            *((record_of(name, 2, content="twin"), at(0.91, 0.92)) for name in ("twin-a", "twin-b")),
            *((record_of(f"{n:04}", n=n), at(0.9 - n / 2000)) for n in range(SHORT)),
        ]
        await collection.put(row for video in videos for row in rows.rows_of(*video))
    await collection.load()
    await collection.revisions(["v"], strong=True)
    milvus.is_short = request.param == "short-server"
    yield collection
    await milvus.close()


async def search(collection, count, group, conditions=None, mask=Mask()):  # noqa: B008
    found = await nearest(collection, QUERY, count, compile_filter(conditions, 8), mask, group)
    return [[(rows.video_id(row["video"]), row["number"]) for row in copies] for copies in found]


async def test_grouping_finds_its_videos_however_many_clips_lie_nearer(collection):
    still, *others = await search(collection, 10, "video")
    assert still[0][0] == "still"
    assert others == [[("moving", LONG - 1)], [("twin-a", 1), ("twin-b", 1)], *([(f"{n:04}", 0)] for n in range(7))]


async def test_a_group_is_shown_by_its_best_clip_that_is_not_the_source(collection):
    source = Mask.of(record_of("moving").sha256, LONG - 2, LONG)
    assert (await search(collection, 2, "video", mask=source))[1] == [("moving", LONG - 3)]
    whole = Mask.of(record_of("moving").sha256)
    assert (await search(collection, 2, "video", mask=whole))[1] == [("twin-a", 1), ("twin-b", 1)]


@pytest.mark.parametrize("group", ["none", "video"])
async def test_a_search_goes_on_past_one_reply_to_the_last_hit(collection, group):
    found = await search(collection, 2000, group, {"n": {"$gte": 5}})
    assert found == [[(f"{n:04}", 0)] for n in range(5, SHORT)]


async def test_pages_scans_and_lookups_reach_every_row(collection):
    ids = [*(f"{n:04}" for n in range(SHORT)), "moving", "still", "twin-a", "twin-b"]
    assert await listing.video_ids(collection, "", 2000, "", "") == ids
    assert await listing.video_ids(collection, "", 1001, "", "") == ids[:1001]
    assert await listing.video_ids(collection, "", 10, "", "TWIN") == ids[-2:]
    assert len({row["key"] async for row in collection.scan(["revision"])}) == 2 * LONG + 4 + SHORT
    assert len(await collection.revisions([rows.head_key(video) for video in ids])) == len(ids)


@pytest.mark.parametrize("fields", [rows.HIT_FIELDS, rows.KNOWN_FIELDS])
def test_a_reply_of_the_largest_rows_fits_64_megabytes(fields):
    record = record_of("x" * 1024, text="x" * 64_980)
    (row,) = rows.rows_of(record, at(1))
    # A server sends all of a row's dynamic fields if one is asked for.
    dynamic = 65_000 if rows.ORIGIN in fields else 0
    assert 50e6 < most_rows(fields) * (sum(len(str(row.get(name, ""))) for name in {"key", *fields}) + dynamic) < 64e6


async def test_our_reads_of_lite_agree_with_its_own_through_writes_and_compactions(tmp_path):
    milvus, chance = Milvus(Settings(data_dir=tmp_path)), random.Random(0)
    await milvus.take_folder()
    collection, sizes = Collection(milvus, "agreeing"), set()
    await collection.create(4)
    own: MilvusClient = milvus._client
    own.load_collection("agreeing")
    for _ in range(150):
        video, step = f"{chance.randrange(12)}", chance.random()
        if step < 0.55:
            record = record_of(video, chance.choice([1, 1, 3]), n=chance.randrange(9), tags=chance.sample("abc", 2))
            vectors = unit(np.float32([[chance.gauss() for _ in QUERY] for _ in record.clips]))
            await collection.put(rows.rows_of(record, vectors))
        elif step < 0.75:
            await collection.delete([rows.head_key(video)])
        else:
            await collection.flush()
        if chance.random() < 0.4:
            continue
        conditions = [{}, {"n": {"$lt": 5}}, {"tags": {"$nin": ["a", "z"]}}, {"$or": [{"n": {"$gt": 6}}, {"n": 1}]}]
        where, fields = compile_filter(chance.choice(conditions), 8), ["key", "revision", "number", rows.ORIGIN]
        expected = sorted(own.query("agreeing", where or "number >= 0", fields), key=lambda row: row["key"])
        ours = await collection.page("a", 1000, fields, where)
        assert [[*map(row.get, fields)] for row in ours] == [[*map(row.get, fields)] for row in expected]
        (hits,) = own.search("agreeing", [QUERY], where, 5, ["revision"], {"metric_type": "IP"})
        assert [(row["revision"], row["similarity"]) for row in await collection.search(QUERY, 5, where)] == [
            (hit["entity"]["revision"], pytest.approx(hit["distance"], abs=1e-6)) for hit in hits
        ]
        sizes.add(len(ours))
    await milvus.close()
    assert len(sizes) > 15
