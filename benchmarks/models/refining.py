"""Whether marking a wrong first hit with `unlike` finds the right video sooner than leaving that hit out.

python -m benchmarks.models.refining QUERIES DATA_DIR [--gallery NAME] [--limit N]

Only the queries whose first hit is wrong are counted. In each round, a simulated user marks the first hit's video.
"""

import argparse
import asyncio
from pathlib import Path

from benchmarks.support.figures import Figures
from cascade.common.tasks import each
from cascade.evaluation.inputs.annotations import Triplet
from cascade.evaluation.inputs.plan import Plan, plan_on_gallery
from cascade.queries import Query
from cascade.settings import Settings
from covrage.interface import Interface
from serve.cli.backend import open_backend

_ROUNDS = 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("queries", type=Path, help="a table that `covrage eval` reads")
    parser.add_argument("data", type=Path, help="the data folder that holds the gallery")
    parser.add_argument("--gallery", default="cpu")
    parser.add_argument("--limit", type=int)
    given = parser.parse_args()
    asyncio.run(_measure(given.queries, Settings(data_dir=given.data), given.gallery, given.limit))


async def _measure(file: Path, settings: Settings, gallery: str, limit: int | None) -> None:
    figures, plan = Figures(), await plan_on_gallery(file, gallery, settings, limit)
    async with open_backend(settings) as library:
        for field in ("exclude", "unlike"):
            rounds = await _rounds_needed(library, gallery, plan, field)
            missed = [needed for needed in rounds if needed != 0]
            for done in range(1, _ROUNDS + 1):
                recall = 100 * sum(needed is not None and needed <= done for needed in missed) / len(missed)
                figures.add(f"R@1 of {len(missed)} misses, after round {done} of {field}", recall, "%")


async def _rounds_needed(library: Interface, gallery: str, plan: Plan, field: str) -> list[int | None]:
    """For each query, how many videos were marked before the right one came first. None means too many."""

    async def refine(triplet: Triplet) -> int | None:
        marked: list[str] = []
        while len(marked) <= _ROUNDS:
            query = Query.model_validate({"video_id": triplet.source, "edit": triplet.edit, "top": 1, field: marked})
            (first,) = (await library.search(query, gallery=gallery)).results
            if first.video in triplet.targets:
                return len(marked)
            marked.append(first.video)
        return None

    return await each(refine, plan.triplets, 2)


if __name__ == "__main__":
    main()
