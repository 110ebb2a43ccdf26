"""`covrage tune`."""

import asyncio
from pathlib import Path
from typing import Annotated

import typer

from cascade.errors import InputError
from serve.cli.common import (
    ConfigOption,
    JsonOption,
    PolicyOption,
    SetOption,
    load_settings,
    out,
    output_file,
    print_json,
    print_table,
    printable,
    progress,
)

app = typer.Typer()


@app.command()
def tune(
    records: Annotated[Path, typer.Argument(help="What `eval --record` wrote, best with --exhaustive.")],
    max_calls: Annotated[
        float | None, typer.Option(min=0, help="The best recall within this many model calls a query.")
    ] = None,
    min_recall: Annotated[
        float | None, typer.Option(min=0, max=100, help="The fewest calls that reach this recall, in percent.")
    ] = None,
    at: Annotated[int, typer.Option(min=1, max=50, help="The K of the recall, R@K.")] = 1,
    held_out: Annotated[float, typer.Option(min=0.1, max=0.9, help="The share of sources kept for judging.")] = 0.5,
    seed: Annotated[int, typer.Option(help="Decides which sources those are.")] = 0,
    policy_file: Annotated[Path | None, typer.Option("--out", help="Where to write the policy file.")] = None,
    plot: Annotated[Path | None, typer.Option(help="Where to write the plot, as PNG.")] = None,
    policy: PolicyOption = None,
    as_json: JsonOption = False,
    config: ConfigOption = None,
    assignments: SetOption = None,
) -> None:
    """Find the thresholds that suit recorded queries, with no model.

    The baseline is the policy that was recorded, unless --policy or --set gates.NAME=VALUE gives another. With no goal,
    it looks for the best recall within the baseline's calls.
    """
    from cascade.evaluation.reports import display, plots
    from cascade.evaluation.tuning import choosing
    from cascade.evaluation.tuning.replay import read_records

    recorded = list(read_records(records))
    setup = next((record.recorded_with for record in recorded if record.recorded_with), None)
    settings = load_settings(config, assignments, setup.profile if setup else "paper", policy)
    given = policy or any(assignment.strip().startswith(("gates", "policy")) for assignment in assignments or ())
    baseline = setup.policy if setup and not given else settings.policy_named()
    if plot and plot.suffix.lower() != ".png":
        raise InputError(f"the plot is a PNG picture, so its name must end in .png, unlike {plot}")
    policy_file = output_file(policy_file, records, settings, ".policy.yaml")
    plot = output_file(plot, records, settings, ".png")

    with progress() as bar:
        task = bar.add_task("Records", total=None)
        goal = choosing.Goal(at, max_calls, min_recall)
        work = choosing.tune(
            recorded, baseline, goal, held_out, seed, lambda n, of: bar.update(task, completed=n, total=of)
        )
        found = asyncio.run(work)
    choosing.write_policy(policy_file, found.chosen.policy)
    plot.write_bytes(plots.recall_against_calls(found))

    if as_json:
        print_json({**vars(found), "policy_file": policy_file, "plot": plot})
        return
    table = display.tuning_table(found)
    print_table(table.header, table.rows)
    notes = []
    if setup and "rerank" in setup.left_out:
        notes.append(f"The {setup.profile} profile has no reranker, so no threshold matters.")
    lines = ["", *display.tuning_verdict(found), *notes, f"Policy: {policy_file}", f"Plot: {plot}"]
    out.print(printable("\n".join(lines)))
