"""Indexes the demo's clips and runs its queries."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from cascade.errors import OtherSettingsError
from cascade.policy import PolicyName
from cascade.queries import Query
from cascade.results import Hit, SearchResult
from serve.demo import clips

if TYPE_CHECKING:
    from covrage.interface import Interface

GALLERY = "demo"
QUERIES = (
    ("cat-natural.mp4", "make it blue"),
    ("cat-green.mp4", "replace the cat with a cup of coffee"),
    ("coffee-blue.mp4", "change the coffee to a purple cat"),
    ("rocket-natural.mp4", "Instead of the launch pad, show an astronaut in an orange suit next to a space shuttle."),
)
_TOP = 4
REEL_GALLERY, MOMENT = "demo-reel", "a cup of coffee"


class Example(NamedTuple):
    source: str
    edit: str
    result: SearchResult


class Moment(NamedTuple):
    edit: str
    hit: Hit
    file: Path


async def index(backend: "Interface", folder: Path, on_clip: Callable[[], None]) -> None:
    for clip in clips.CLIPS:
        await _add(backend, clips.write(clip, folder), GALLERY)
        on_clip()
    await _add(backend, clips.write_reel(folder.parent), REEL_GALLERY)
    on_clip()


async def _add(backend: "Interface", file: Path, gallery: str) -> None:
    try:
        await backend.add(file, file.name, gallery=gallery, replace=True)
    except OtherSettingsError:
        # An earlier demo made this gallery with another profile.
        await backend.reindex(gallery)
        await backend.add(file, file.name, gallery=gallery, replace=True)


async def ask(backend: "Interface", policy: PolicyName | None) -> list[Example]:
    examples = []
    for source, edit in QUERIES:
        result = await backend.search(Query(video_id=source, edit=edit, top=_TOP, policy=policy), gallery=GALLERY)
        examples.append(Example(source, edit, result))
    return examples


async def save_moment(backend: "Interface", policy: PolicyName | None, file: Path) -> Moment:
    (hit,) = (await backend.search(Query(edit=MOMENT, top=1, policy=policy), gallery=REEL_GALLERY)).results
    await backend.save_clip(hit.id, file, gallery=REEL_GALLERY)
    return Moment(MOMENT, hit, file)


async def thumbnails(backend: "Interface", examples: list[Example]) -> dict[str, bytes]:
    shown = {example.source for example in examples} | {hit.id for one in examples for hit in one.result.results}
    return {clip: await backend.thumbnail(clip, gallery=GALLERY) for clip in shown}
