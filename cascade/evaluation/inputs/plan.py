"""What an evaluation will do: its queries, with their videos found in a folder."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from cascade.errors import NotFoundError
from cascade.evaluation.inputs.annotations import Benchmark, Triplet, read_annotations
from cascade.evaluation.inputs.folder import locate
from cascade.files.discovery import Found, find
from cascade.policy import Policy
from cascade.search import gates
from cascade.settings import Settings
from cascade.storage.store import is_bucket


@dataclass(frozen=True)
class Plan:
    name: str
    benchmark: Benchmark | None
    triplets: Sequence[Triplet]
    """They name a video by its path in the folder, or as the annotations do if it is missing."""
    folder: str
    files: Mapping[str, Found]
    """Every video that is needed and there."""
    gallery: Sequence[str]
    limited: bool
    whole_folder: bool

    @property
    def missing(self) -> list[str]:
        return sorted({video for triplet in self.triplets for video in triplet.videos} - self.files.keys())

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
    """`folder` may be a bucket prefix. Without one, every video is missing."""
    annotations = read_annotations(file)
    place = folder or ""
    if folder and not is_bucket(folder):
        place = str(Path(folder).expanduser().resolve())
        if not Path(place).is_dir():
            raise NotFoundError(f"{folder} is not a folder")
    found = {video.id: video for video in await find([place], settings)} if place else {}
    kept = annotations.triplets[:limit]
    ids = locate({video for triplet in kept for video in triplet.videos}, found, place)
    triplets = [
        replace(t, source=ids.get(t.source, t.source), targets=tuple(dict.fromkeys(ids.get(v, v) for v in t.targets)))
        for t in kept
    ]
    targets = {target for triplet in triplets for target in triplet.targets}
    return Plan(
        name=file.name,
        benchmark=annotations.benchmark,
        triplets=triplets,
        folder=place,
        files=found if whole_folder else {video: found[video] for video in sorted(set(ids.values()))},
        gallery=sorted(found.keys() if whole_folder else found.keys() & targets),
        limited=len(kept) < len(annotations.triplets),
        whole_folder=whole_folder,
    )
