"""What an evaluation will do: its queries, with their videos found in a folder or in a gallery."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from cascade.errors import NotFoundError
from cascade.evaluation.inputs.annotations import Benchmark, Triplet, read_annotations
from cascade.evaluation.inputs.folder import locate
from cascade.files.discovery import SourceFile, find
from cascade.format.layout import DamageError
from cascade.format.record_store import RecordStore
from cascade.policy import Policy
from cascade.search import gates
from cascade.settings import Settings
from cascade.storage.opening import open_store
from cascade.storage.store import is_bucket


@dataclass(frozen=True)
class Plan:
    name: str
    benchmark: Benchmark | None
    triplets: Sequence[Triplet]
    """The queries. A video is named by its path in the folder or, if it is missing, as in the annotations."""
    folder: str
    files: Mapping[str, SourceFile]
    """Every video that is needed and in the folder."""
    gallery: Sequence[str]
    """The videos that are searched."""
    limited: bool
    whole_folder: bool
    existing: str | None = None
    """The name of the gallery that holds the videos, if they do not come from a folder."""

    @property
    def place(self) -> str:
        return f"the gallery {self.existing}" if self.existing else self.folder

    @property
    def videos(self) -> Collection[str]:
        """The needed videos that exist."""
        return self.gallery if self.existing else self.files.keys()

    @property
    def missing(self) -> list[str]:
        return sorted({video for triplet in self.triplets for video in triplet.videos} - set(self.videos))

    def counts(self) -> dict[str, int]:
        return {
            "queries": len(self.triplets),
            "targets": len({target for triplet in self.triplets for target in triplet.targets}),
            "terse_edits": sum(gates.describe_early(triplet.edit, Policy()).opens for triplet in self.triplets),
            "missing_videos": len(self.missing),
        }


async def make_plan(
    file: Path, folder: str | None, settings: Settings, limit: int | None = None, whole_folder: bool = False
) -> Plan:
    """Plans an evaluation on a folder or a bucket prefix. If `folder` is None, every video counts as missing."""
    annotations = read_annotations(file)
    place = folder or ""
    if folder and not is_bucket(folder):
        place = str(Path(folder).expanduser().resolve())
        if not Path(place).is_dir():
            raise NotFoundError(f"{folder} is not a folder")
    found = {video.id: video for video in await find([place], settings)} if place else {}
    triplets = _located(annotations.triplets[:limit], found, place)
    needed = found.keys() & {video for triplet in triplets for video in triplet.videos}
    targets = {target for triplet in triplets for target in triplet.targets}
    return Plan(
        name=file.name,
        benchmark=annotations.benchmark,
        triplets=triplets,
        folder=place,
        files=found if whole_folder else {video: found[video] for video in sorted(needed)},
        gallery=sorted(found.keys() if whole_folder else found.keys() & targets),
        limited=len(triplets) < len(annotations.triplets),
        whole_folder=whole_folder,
    )


async def plan_on_gallery(file: Path, gallery: str, settings: Settings, limit: int | None = None) -> Plan:
    """Plans an evaluation that searches all of an existing gallery, with the clips that it already has."""
    annotations, store = read_annotations(file), RecordStore(open_store(settings))
    records, problems = await store.records(await store.current(gallery))
    if problems:
        raise DamageError(problems[0].error)
    videos = [record.id for record in records]
    triplets = _located(annotations.triplets[:limit], videos, "")
    return Plan(
        name=file.name,
        benchmark=annotations.benchmark,
        triplets=triplets,
        folder="",
        files={},
        gallery=videos,
        limited=len(triplets) < len(annotations.triplets),
        whole_folder=False,
        existing=gallery,
    )


def _located(triplets: Sequence[Triplet], videos: Collection[str], folder: str) -> list[Triplet]:
    ids = locate({video for triplet in triplets for video in triplet.videos}, videos, folder)
    return [
        replace(
            triplet,
            source=triplet.source and ids.get(triplet.source, triplet.source),
            targets=tuple(dict.fromkeys(ids.get(target, target) for target in triplet.targets)),
        )
        for triplet in triplets
    ]
