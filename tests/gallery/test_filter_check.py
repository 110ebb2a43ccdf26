"""What a search says about its filter, and the saved tables from a file to a search."""

from pathlib import Path

import pytest

from cascade.evaluation.inputs.annotations import read_annotations
from cascade.files.discovery import SourceFile
from cascade.milvus import known_keys
from cascade.queries import Query
from cascade.settings import Settings
from cascade.settings.limits import Limits
from cascade.tables.metadata_file import read_metadata
from tests.gallery.helpers import Watched

NAME = "checked"
TABLES = Path(__file__).parents[1] / "conformance" / "tables"


def table(name):
    return read_metadata(TABLES / name, [SourceFile(f"{id}.mp4", f"/videos/{id}.mp4") for id in "abc"], Limits())[0]


@pytest.fixture(scope="module")
async def engine(site, clips):
    engine = site.engine()
    tables = [table(name) for name in ("dates-us.csv", "one-word-in-numbers.csv", "column-case.csv")]
    more = {"a": {"Lens": "wide", "at": "2023-12-31T18:00:00"}, "b": {"lens": "wide"}, "c": {"old": "7/1/2021"}}
    for id, colour in zip("abc", ("red", "green", "blue"), strict=True):
        metadata = {key: value for one in tables for key, value in one.get(f"{id}.mp4", {}).items()}
        await engine.add(clips(colour), id, gallery=NAME, metadata=metadata | more[id])
    return engine


async def search(engine, conditions):
    result = await engine.search(Query(edit="red", policy="fast", filter=conditions), gallery=NAME)
    return "".join(sorted(hit.id for hit in result.results)), result.warnings


async def test_filters_that_mean_what_they_say(engine):
    for conditions, ids in [
        ({"shot_on": {"$gte": "2023-01-01"}}, "ab"),
        ({"shot_on": {"$gte": "2030"}}, ""),
        ({"rating": {"$gte": 4}}, "ab"),
        ({"rating": 1}, ""),
        ({"Camera": "Front"}, "a"),
        ({"camera": "Front"}, "a"),
        ({"Camera": {"$ne": "Front"}}, "bc"),
        ({"Lens": "wide"}, "a"),
        ({"lens": "wide"}, "b"),
        ({"at": {"$lte": "2023-12-31"}}, "a"),
        ({"at": {"$gt": "2023-12-31"}}, ""),
    ]:
        assert await search(engine, conditions) == (ids, []), conditions


async def test_a_slip_gets_its_result_and_a_warning(engine):
    for conditions, ids, warning in [
        ({"Camra": "Front"}, "", "no video has the key 'Camra'; did you mean 'camera'?"),
        ({"camra": {"$ne": "Front"}}, "abc", "no video has the key 'camra'; did you mean 'camera'?"),
        ({"$or": [{"rating": 5}, {"zzz": 1}]}, "a", "no video has the key 'zzz'"),
        ({"rating": {"gte": 4}}, "", "did you mean '$gte' for 'gte'?"),
        ({"duration": {"$gt": 1}}, "", "did you mean '$duration'?"),
        ({"camera": 1}, "", "compares 'camera' with 1, but it holds other text such as 'Front'"),
        ({"shot_on": {"$gte": "1/1/2023"}}, "abc", "but it holds ISO dates"),
        ({"old": {"$gte": "2023-01-01"}}, "c", "index the videos again with --metadata"),
        ({"at": "2023-12-31"}, "", "give it as both $gte and $lte"),
    ]:
        found, [said] = await search(engine, conditions)
        assert found == ids and warning in said, conditions


async def test_hits_that_have_the_keys_cost_no_other_call(site, engine):
    gallery_service = Watched(site.gallery_service)
    assert await search(site.engine(gallery_service=gallery_service), {"rating": {"$gte": 4}, "camera": "Front"}) == (
        "a",
        [],
    )
    assert not {"sample_keys", "has_key"} & set(gallery_service.calls)


async def test_a_key_counts_as_soon_as_a_video_has_it(engine, clips):
    assert (await search(engine, {"New": 2}))[1]
    await engine.add(clips("yellow"), "d", gallery=NAME, metadata={"New": 1})
    assert await search(engine, {"New": 2}) == ("", [])
    await engine.remove("d", gallery=NAME)


async def test_a_large_gallery_is_only_sampled(site, engine, monkeypatch):
    monkeypatch.setattr(known_keys, "SAMPLE", 1)
    monkeypatch.setattr(site.gallery_service, "_keys", known_keys.KnownKeys())
    _, [said] = await search(engine, {"ratin": 5})
    assert "that were checked has the key 'ratin'; did you mean 'rating'?" in said
    assert await search(engine, {"zzz": {"$exists": False}}) == ("abc", [])
    for conditions, ids in [({"Lens": "wide"}, "a"), ({"Camera": "Front"}, "a"), ({"OLD": "7/1/2021"}, "c")]:
        assert await search(engine, conditions) == (ids, [])


@pytest.mark.parametrize(
    ("name", "key", "values", "notice"),
    [
        ("dates-us.csv", "shot_on", ["2023-11-05", "2024-02-13", "2021-07-01"], None),
        ("one-word-in-numbers.csv", "rating", [5, 4, "tbd"], "line 4: 'tbd' in the column 'rating' is not a number"),
        ("scene-numbers.csv", "scene", ["1.1", "1.10"], None),
        ("excel-cp1252.csv", "place", ["Café Zürich", "Oslo"], "the encoding was guessed: cp1252"),
        ("semicolon-decimal-comma.csv", "fps", [29.97, 25], None),
        ("list-of-takes.csv", "scenes", ["1,2", "3"], None),
        ("file-name-header.csv", "scene", [12, 14], None),
    ],
)
def test_saved_metadata(caplog, name, key, values, notice):
    assert [metadata[key] for metadata in table(name).values()] == values
    assert notice in caplog.text if notice else not caplog.messages


def test_other_saved_files():
    assert table("workbook.xlsx")["a.mp4"]["year"] == 2024
    [triplet] = read_annotations(TABLES / "triplets-cp1252.csv").triplets
    assert triplet.edit == "make the swan’s feathers black"
    assert Settings.load(TABLES / "settings-cp1252.yaml").profile == "lite"
