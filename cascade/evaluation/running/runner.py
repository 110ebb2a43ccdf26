"""Runs a plan's queries through the cascade, many at a time."""

import itertools
import zlib
from collections.abc import Awaitable, Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

import cascade.models
from cascade.common.tasks import each
from cascade.errors import CovrageError, InputError, ModelError, NotFoundError
from cascade.evaluation.inputs.annotations import Triplet
from cascade.evaluation.inputs.plan import Plan
from cascade.evaluation.running.answers import Answers
from cascade.evaluation.running.exact import ExactGallery
from cascade.evaluation.running.trial import Outcome, Trials
from cascade.evaluation.running.workspace import Workspace
from cascade.evaluation.tuning.replay import Setup
from cascade.evaluation.tuning.thresholds import opened
from cascade.models import identity_of
from cascade.models.local import ModelSource
from cascade.settings import Settings, profile_of

T = TypeVar("T")
OnProgress = Callable[[str, int, int], None]
"""Receives a phase's name, the number of items done, and the total."""

PICTURED_FAILURES = 100


@dataclass(frozen=True)
class Options:
    concurrency: int = 16
    exhaustive: bool = False
    """Also record every answer that other thresholds could ask for."""
    fresh: bool = False
    """Forget the answers of earlier runs."""


@dataclass
class Evaluation:
    plan: Plan
    settings: Settings
    setup: Setup
    gallery: int = 0
    outcomes: list[Outcome] = field(default_factory=list)
    unusable: dict[str, str] = field(default_factory=dict)
    """Each video that is missing or unreadable, with the cause."""
    unscored: dict[str, str] = field(default_factory=dict)
    """Each query that has no ranking, with the cause."""
    model_failed: bool = False
    """The embedder failed on a video or a query, which another run may mend."""
    asked: int = 0
    reused: int = 0
    pictures: dict[str, bytes] = field(default_factory=dict)

    @property
    def failures(self) -> list[Outcome]:
        return [outcome for outcome in self.outcomes if outcome.ranks["final"] > 1]


async def evaluate(
    plan: Plan,
    settings: Settings,
    options: Options,
    models: ModelSource | None = None,
    on_progress: OnProgress = lambda phase, done, total: None,
) -> Evaluation:
    """Runs the plan's queries. The models are loaded in this process, unless `models` is given."""
    absent = f"not in the {'gallery' if plan.existing else 'folder'}"
    evaluation = Evaluation(plan, settings, _setup(settings), unusable=dict.fromkeys(plan.missing, absent))
    _runnable(evaluation)
    async with Workspace.open(settings, plan, models) as workspace:
        gallery = await _ingest(evaluation, workspace, options, on_progress)
        with closing(Answers(workspace.folder / "answers.sqlite", _identity(settings, workspace))) as answers:
            if options.fresh:
                answers.forget()
            policy = evaluation.setup.policy
            roles = await workspace.models(opened(policy) if options.exhaustive else policy)
            trials = Trials(gallery, roles, answers, evaluation.setup, settings.frames, options.exhaustive)
            await _search(evaluation, workspace, trials, options, on_progress)
            evaluation.asked, evaluation.reused = answers.asked, answers.reused
        for outcome in evaluation.failures[:PICTURED_FAILURES]:
            shown = {outcome.triplet.source, outcome.triplet.targets[0], *(hit.id for hit in outcome.leaders)}
            evaluation.pictures |= {video: await workspace.thumbnail(video) for video in shown if video}
    return evaluation


async def _ingest(evaluation: Evaluation, workspace: Workspace, options: Options, report: OnProgress) -> ExactGallery:
    async def add(video: str) -> None:
        try:
            await workspace.add(video, plan.files.get(video))
        except (InputError, NotFoundError, ModelError) as error:
            evaluation.unusable[video] = str(error)
            evaluation.model_failed |= isinstance(error, ModelError)

    plan = evaluation.plan
    await _phase("Videos", add, list(plan.videos), options, report)
    _runnable(evaluation)
    searched = [video for video in plan.gallery if video not in evaluation.unusable]
    evaluation.gallery = len(searched)
    return workspace.exact(searched)


async def _search(
    evaluation: Evaluation, workspace: Workspace, trials: Trials, options: Options, report: OnProgress
) -> None:
    async def run(triplet: Triplet) -> None:
        try:
            source = workspace.videos[triplet.source].source if triplet.source else None
            outcomes[triplet.id] = await trials.run(triplet, source)
        except ModelError as error:
            evaluation.unscored[triplet.id], evaluation.model_failed = f"the embedder failed: {error}", True

    outcomes: dict[str, Outcome] = {}
    triplets = _runnable(evaluation)
    await _phase("Queries", run, triplets, options, report)
    evaluation.outcomes = [outcomes[triplet.id] for triplet in triplets if triplet.id in outcomes]
    if not outcomes:
        raise ModelError(f"no query could be scored: {evaluation.unscored[triplets[0].id]}")


async def _phase(
    name: str, work: Callable[[T], Awaitable[None]], items: Sequence[T], options: Options, report: OnProgress
) -> None:
    async def counted(item: T) -> None:
        await work(item)
        report(name, next(done), len(items))

    done = itertools.count(1)
    report(name, 0, len(items))
    await each(counted, items, options.concurrency)


def _runnable(evaluation: Evaluation) -> Sequence[Triplet]:
    """Returns the queries with a usable source and target, and notes in `unscored` why the others cannot run."""
    runnable, unusable = [], evaluation.unusable
    for triplet in evaluation.plan.triplets:
        targets = tuple(target for target in triplet.targets if target not in unusable)
        if triplet.source in unusable or not targets:
            role, video = ("source", triplet.source) if triplet.source in unusable else ("target", triplet.targets[0])
            evaluation.unscored[triplet.id] = f"its {role} {video}: {unusable[str(video)]}"
        else:
            runnable.append(replace(triplet, targets=targets))
    if not runnable:
        first, cause = next(iter(evaluation.unscored.items()))
        raise CovrageError(f"no query has usable videos in {evaluation.plan.place}; query {first} lacks {cause}")
    return runnable


def _setup(settings: Settings) -> Setup:
    profile, policy = profile_of(settings), settings.policy_named()
    return Setup(profile=settings.profile, policy=policy, left_out=profile.left_out, remote=settings.remote.models)


def _identity(settings: Settings, workspace: Workspace) -> list[object]:
    return [workspace.gallery, settings.profile, identity_of(settings), _code_checksums()]


def _code_checksums() -> list[int]:
    """Checksums the models' code, since another release may prepare inputs differently under the same settings."""
    files = sorted(Path(cascade.models.__file__).parent.rglob("*"))
    return [zlib.crc32(file.read_bytes()) for file in files if file.is_file() and file.suffix != ".pyc"]
