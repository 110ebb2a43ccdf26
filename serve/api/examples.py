"""The examples of the OpenAPI document. Answers are built from their models, so they cannot drift from them."""

from datetime import UTC, datetime

from cascade.records import Added, ClipInfo, GalleryInfo, GalleryKeys, KeyInfo, Original, VideoInfo, VideoPage
from cascade.results import Gate, Hit, SearchResult, Trace
from covrage.messages import ImportStatus, ItemError

SEARCHES = {
    "composed": {
        "summary": "A gallery clip and an edit",
        "value": {"video_id": "dogs/grass.mp4", "edit": "in the snow"},
    },
    "text": {"summary": "Text alone, filtered", "value": {"edit": "a dog in the snow", "filter": {"year": 2024}}},
    "fetched": {
        "summary": "Part of a source that the server fetches",
        "value": {"video_url": "https://media.example.com/clips/dog.mp4", "start": 2, "end": 8, "edit": "at night"},
    },
}
PATCHES = {"merge": {"summary": "Set one key and remove another", "value": {"metadata": {"year": 2025, "draft": None}}}}
IMPORTS = {
    "prefix": {"summary": "Every video under a bucket prefix", "value": {"sources": ["s3://footage/dogs/"]}},
    "urls": {
        "summary": "A URL with an id and metadata",
        "value": {
            "sources": [
                {"url": "https://media.example.com/clips/1.mp4", "id": "dogs/snow.mp4", "metadata": {"year": 2024}}
            ]
        },
    },
}

_ID = "dogs/snow.mp4"
_TIME = datetime(2026, 3, 1, 12, tzinfo=UTC)
_VIDEO = VideoInfo(
    id=_ID,
    duration=4.2,
    width=1280,
    height=720,
    size=1_204_113,
    sha256="9f" * 32,
    added=_TIME,
    metadata={"year": 2024},
    clips=[ClipInfo(id=_ID, start=0, end=4.2)],
)
ANSWERS = (
    SearchResult(
        results=[Hit(rank=1, id=_ID, video=_ID, start=0, end=4.2, similarity=0.61, metadata={"year": 2024})],
        trace=Trace(profile="paper", policy="paper", bypassed=True, gates=[Gate.of("bypass", 0.31, ">", 0.25)]),
    ),
    _VIDEO,
    Original(
        url=f"/v1/galleries/default/media?id={_ID}&original=true",
        duration=4.2,
        frame_rate=25,
        timecode="01:00:00:00",
        sound=True,
    ),
    Added(outcome="added", video=_VIDEO),
    VideoPage(videos=[_VIDEO], next=None),
    GalleryKeys(keys=[KeyInfo(key="year", kind="number", values=[2024, 2023], min=2023, max=2024)], complete=True),
    GalleryInfo(name="default", profile="paper", videos=120, clips=134),
    ImportStatus(
        id="019ca9441e00c3a1f07be25d4a9c6e11",
        gallery="default",
        state="running",
        created=_TIME,
        updated=_TIME,
        total=120,
        succeeded=57,
        failed=1,
        errors=[
            ItemError(
                url="s3://footage/dogs/empty.mp4",
                id="empty.mp4",
                type="urn:covrage:problem:video",
                detail="the file is empty",
            )
        ],
    ),
)
