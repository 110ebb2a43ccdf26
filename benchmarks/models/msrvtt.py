"""Recall on MSR-VTT's 1k-A split: its 1,000 human captions, and any composed queries over its videos.

python -m benchmarks.models.msrvtt FOLDER DATA_DIR [--composed FILE] [--absent FILE] [--profile NAME]
"""

import argparse
import asyncio
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path
from statistics import fmean

from benchmarks.support.figures import Figures
from benchmarks.support.released import COVRAGE, TODAY
from cascade.engine import Engine
from cascade.evaluation.inputs.folder import locate
from cascade.evaluation.inputs.plan import plan_on_gallery
from cascade.evaluation.metrics import change, measure
from cascade.evaluation.running.runner import Options, evaluate
from cascade.evaluation.running.trial import Outcome
from cascade.queries import Query
from cascade.settings import Settings
from cascade.tables.reading import read_table

_CAPTIONS = "MSRVTT_JSFUSION_test.csv"
# The cpu profile's recipe was chosen on these first captions, and never on the others.
_TUNING_CAPTIONS = 300
# The cpu profile gave 44.2, 65 and 70, and 43.1 on the captions in float32. The captions' floor is thus 2.2 points
# lower, and the others allow as much in whole queries: two.
_FLOORS: dict[str, dict[str, float]] = {"cpu": {"captions": 42, "composed": 63, "removal": 60}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help=f"holds {_CAPTIONS}, and the split's 1,000 videos and no others")
    parser.add_argument("data", type=Path, help="keeps the gallery, so that the videos are embedded only once")
    parser.add_argument("--composed", type=Path, help="a table of source, edit, target and kind")
    parser.add_argument("--absent", type=Path, help="a table of source and edit, whose results no video shows")
    parser.add_argument("--profile", default="cpu")
    given = parser.parse_args()
    settings, gallery = Settings(data_dir=given.data, profile=given.profile), given.profile
    index = "index", given.folder.absolute(), "--gallery", gallery, "--profile", given.profile
    TODAY.run(*COVRAGE, *index, env={"COVRAGE_DATA_DIR": settings.data_dir})

    figures = Figures()
    asyncio.run(_captions(figures, given.folder / _CAPTIONS, gallery, settings))
    if given.composed:
        asyncio.run(_composed(figures, given.composed, gallery, settings))
    for file, name in ((given.absent, "absent"), (given.composed, "present")):
        if file:
            asyncio.run(_judgements(figures, name, file, gallery, settings))
    figures.exit_if_regressed()


async def _captions(figures: Figures, file: Path, gallery: str, settings: Settings) -> None:
    outcomes = await _outcomes(file, gallery, settings)
    floors = _FLOORS.get(settings.profile, {})
    held_out = outcomes[_TUNING_CAPTIONS:]
    figures.add("R@1, the captions that were tuned on", _recall(outcomes[:_TUNING_CAPTIONS]), "%")
    figures.add(f"R@1, the other {len(held_out)} captions", _recall(held_out), "%")
    figures.add("R@1, all captions", _recall(outcomes), "%", at_least=42, floor=floors.get("captions"))
    figures.add("R@5, all captions", _recall(outcomes, 5), "%")
    _add_reranking(figures, "the other captions", held_out)
    scored = [(it.leaders[0].relevance, it) for it in held_out if it.leaders[0].relevance is not None]
    for low, high in _bands(settings):
        if band := [outcome for relevance, outcome in scored if low < relevance <= high]:
            figures.add(f"R@1 of those {len(band)} whose first hit's relevance is {low} to {high}", _recall(band), "%")


async def _composed(figures: Figures, file: Path, gallery: str, settings: Settings) -> None:
    outcomes, rows = await _outcomes(file, gallery, settings), read_table(file)
    floors = _FLOORS.get(settings.profile, {})
    figures.add("R@1, composed", _recall(outcomes), "%", at_least=68, floor=floors.get("composed"))
    figures.add("R@5, composed", _recall(outcomes, 5), "%")
    _add_reranking(figures, "composed", outcomes)
    for kind in sorted({row.get("kind") for row in rows} - {None}):
        some = [outcome for outcome, row in zip(outcomes, rows, strict=True) if row.get("kind") == kind]
        goal, floor = (50, floors.get("removal")) if kind == "removal" else (None, None)
        figures.add(f"R@1, {kind} ({len(some)})", _recall(some), "%", at_least=goal, floor=floor)
    if others := [it for it, row in zip(outcomes, rows, strict=True) if row.get("language") not in (None, "en")]:
        figures.add(f"R@1, not in English ({len(others)})", _recall(others), "%")


async def _outcomes(file: Path, gallery: str, settings: Settings) -> list[Outcome]:
    evaluation = await evaluate(await plan_on_gallery(file, gallery, settings), settings, Options())
    if evaluation.unscored:
        raise SystemExit(f"{len(evaluation.unscored)} queries of {file} cannot run: {min(evaluation.unscored.items())}")
    return evaluation.outcomes


async def _judgements(figures: Figures, name: str, file: Path, gallery: str, settings: Settings) -> None:
    """Adds how often a result is marked weak, and what the hits in each band of relevance turn out to be."""
    rows = read_table(file, ("source",), ("edit",))
    async with Engine.open(settings) as engine:
        clips, _ = await engine.clips(gallery)
        ids = locate({row.text("source") for row in rows}, {clip.video for clip in clips})
        queries = [Query(video_id=ids[row.text("source")], edit=row.text("edit")) for row in rows]
        results = [await engine.search(query, gallery=gallery) for query in queries]
    figures.add(f"marked weak, of the {name} results", 100 * fmean(result.weak for result in results), "%")
    targets = [{target.strip() for target in (row.get("target") or "").split(";")} for row in rows]
    hits = [
        (hit, hit.video in wanted) for result, wanted in zip(results, targets, strict=True) for hit in result.results
    ]
    for low, high in _bands(settings):
        band = [(hit, right) for hit, right in hits if hit.relevance is not None and low < hit.relevance <= high]
        figures.add(f"first hits of relevance {low} to {high}, {name}", sum(hit.rank == 1 for hit, _ in band))
        if band and name == "present":
            figures.add(f"targets among all {len(band)} hits of that band", 100 * fmean(it for _, it in band), "%")


def _bands(settings: Settings) -> list[tuple[float, float]]:
    """The ranges of relevance for which the web page has different words."""
    return list(pairwise((0.0, *settings.relevance_bands, 1.0)))


def _add_reranking(figures: Figures, name: str, outcomes: list[Outcome]) -> None:
    found = change([it.ranks["embedding"] == 1 for it in outcomes], [it.ranks["final"] == 1 for it in outcomes])
    figures.add(f"first places that reranking fixed, {name}", found.repairs)
    figures.add(f"first places that reranking broke, {name}", found.regressions)


def _recall(outcomes: Iterable[Outcome], cutoff: int = 1) -> float:
    return measure([outcome.ranks["final"] for outcome in outcomes])[f"R@{cutoff}"]


if __name__ == "__main__":
    main()
