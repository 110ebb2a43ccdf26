"""`covrage eval`."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.progress import TaskID

from cascade.errors import InputError, ModelError, SettingsError
from cascade.settings import Settings
from cascade.settings.profiles import PROFILES
from serve.cli.backend import remembered
from serve.cli.common import (
    ConfigOption,
    JsonOption,
    PolicyOption,
    ProfileOption,
    SetOption,
    err,
    load_settings,
    out,
    output_file,
    print_json,
    print_table,
    printable,
    progress,
)

if TYPE_CHECKING:
    from cascade.evaluation.inputs.plan import Plan
    from cascade.evaluation.running.runner import Evaluation, Options
    from cascade.models.local import ModelSource

app = typer.Typer()

Load = Callable[[str | None], Settings]
"""The command's settings, under another profile if one is given."""

_LISTED = 5


@app.command("eval")
def evaluate(
    annotations: Annotated[Path, typer.Argument(help="A benchmark's annotations, or a source,edit,target table.")],
    videos: Annotated[str | None, typer.Option(help="The folder or bucket prefix that holds the videos.")] = None,
    gallery: Annotated[
        str | None, typer.Option("--gallery", "-g", help="Search this gallery as it is, instead of --videos.")
    ] = None,
    whole_folder: Annotated[
        bool, typer.Option("--whole-folder", help="Search all its videos, not only targets.")
    ] = False,
    limit: Annotated[int | None, typer.Option(min=1, help="Keep the first N queries, and their targets.")] = None,
    check: Annotated[bool, typer.Option("--check", help="Only read the annotations and print counts.")] = False,
    record: Annotated[Path | None, typer.Option(help="Save the models' answers for `replay` and `tune`.")] = None,
    exhaustive: Annotated[bool, typer.Option("--exhaustive", help="Record what any thresholds would need.")] = False,
    report: Annotated[Path | None, typer.Option(help="Where to write the HTML report.")] = None,
    table: Annotated[Path | None, typer.Option(help="Also write each query's ranks, as CSV.")] = None,
    ray: Annotated[str | None, typer.Option(help="Use the models deployed on the Ray cluster at this address.")] = None,
    concurrency: Annotated[int, typer.Option(min=1, help="Queries or videos at a time.")] = 16,
    fresh: Annotated[bool, typer.Option("--fresh", help="Ask the models again, instead of resuming.")] = False,
    policy: PolicyOption = None,
    profile: ProfileOption = None,
    as_json: JsonOption = False,
    config: ConfigOption = None,
    assignments: SetOption = None,
) -> None:
    """Measure retrieval on annotated queries, by the paper's protocol. Run it again to resume."""
    from cascade.evaluation.inputs.plan import make_plan, plan_on_gallery

    def load(of_profile: str | None) -> Settings:
        settings = load_settings(config, assignments, of_profile or profile, policy)
        return remembered(settings, gallery) if gallery and not ray else settings

    def planned() -> "Plan":
        if gallery:
            return asyncio.run(plan_on_gallery(annotations, gallery, settings, limit))
        return asyncio.run(make_plan(annotations, videos, settings, limit, whole_folder))

    settings = load(None)
    if gallery and videos:
        raise InputError("give either --videos or --gallery")
    if gallery and settings.server:
        raise SettingsError("eval reads a gallery from its store, not through a server's API: unset `server`")
    if check:
        if videos and "://" not in videos and not Path(videos).expanduser().is_dir():
            err.print(printable(f"{videos} is not a folder, so every video counts as missing."))
            videos = None
        _print_counts(planned(), as_json)
        return
    if not videos and not gallery:
        raise InputError("give --videos with the folder that holds the videos, --gallery, or --check to read the table")
    if exhaustive and not record:
        raise InputError("--exhaustive needs --record FILE, to keep the answers in")
    if settings.server and not ray:
        raise SettingsError("eval needs the models themselves, not a server's API: unset `server`, or give --ray")
    report = output_file(report, annotations, settings, ".html")
    record, table = (file and output_file(file, annotations, settings) for file in (record, table))
    outputs = [file.resolve() for file in (report, record, table) if file]
    if len(set(outputs)) < len(outputs):
        raise InputError("--report, --record and --table must name different files")
    plan = planned()

    from cascade.evaluation.reports.report import write_queries, write_report
    from cascade.evaluation.reports.summary import summarise
    from cascade.evaluation.running.runner import Options
    from cascade.evaluation.tuning.replay import write_records

    evaluation = asyncio.run(_evaluate(plan, settings, load, Options(concurrency, exhaustive, fresh), ray))
    summary = {**summarise(evaluation), "report": report}
    if record:
        write_records(record, (outcome.record for outcome in evaluation.outcomes))
    if table:
        write_queries(table, evaluation)
    write_report(report, evaluation, summary)
    _print_summary(summary, as_json)
    if evaluation.model_failed:
        raise ModelError("a model failed on some videos or queries; run the command again to retry only those")


async def _evaluate(plan: "Plan", asked: Settings, load: Load, options: "Options", ray: str | None) -> "Evaluation":
    from cascade.evaluation.running import runner

    def show(phase: str, done: int, total: int) -> None:
        if phase not in tasks:
            tasks[phase] = bar.add_task(phase)
        bar.update(tasks[phase], completed=done, total=total)

    tasks: dict[str, TaskID] = {}
    async with _models(asked, load, ray) as (settings, models):
        with progress() as bar:
            return await runner.evaluate(plan, settings, options, models, show)


@asynccontextmanager
async def _models(
    settings: Settings, load: Load, ray: str | None
) -> AsyncIterator[tuple[Settings, "ModelSource | None"]]:
    """Yields the settings and a cluster's models. Policy and frames stay ours, so ablations need no redeploy."""
    if ray is None:
        yield settings, None
        return
    from serve.deployments.cluster import cluster_models

    async with cluster_models(ray) as (deployed, models):
        theirs = {name: getattr(deployed, name) for name in ("profile", "qwen", "siglip")}
        for name in settings.model_fields_set & theirs.keys():
            if getattr(settings, name) != theirs[name]:
                raise SettingsError(f"the cluster runs {deployed.profile} with models of its own; leave out `{name}`")
        if settings.remote.models not in ({}, deployed.remote.models):
            raise SettingsError(f"the cluster runs {deployed.profile} with models of its own; leave out `remote`")
        settings = load(deployed.profile)
        if settings.frames == PROFILES[deployed.profile].frames:
            theirs["frames"] = deployed.frames
        yield settings.model_copy(update={**theirs, "service": deployed.service, "remote": deployed.remote}), models


def _print_counts(plan: "Plan", as_json: bool) -> None:
    if plan.place and plan.missing:
        more = ", ..." if len(plan.missing) > _LISTED else ""
        err.print(printable(f"Missing: {', '.join(plan.missing[:_LISTED])}{more}"))
    if as_json:
        print_json(plan.counts())
    else:
        counts = ((name.replace("_", " "), f"{count:,}") for name, count in plan.counts().items())
        print_table((plan.benchmark or plan.name, "count"), counts)


def _print_summary(summary: dict[str, Any], as_json: bool) -> None:
    from cascade.evaluation.reports import display

    if as_json:
        print_json(summary)
    else:
        out.print(display.headline(summary))
        for table in (display.metrics_table(summary), display.routing_table(summary), display.cost_table(summary)):
            out.print()
            print_table(table.header, table.rows)
        differences = summary["differences"] if summary["benchmark"] else []
        lines = ["", *display.stage_effects(summary), *differences, f"Report: {summary['report']}"]
        out.print(printable("\n".join(lines)))
    causes = [f"  {video}: {cause}" for video, cause in summary["unusable_videos"].items()]
    if len(causes) > _LISTED:
        causes[_LISTED:] = ["  The report lists the rest."]
    for line in (*display.warnings(summary), *causes):
        err.print(printable(line))
