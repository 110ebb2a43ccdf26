"""`covrage replay`."""

import asyncio
from pathlib import Path
from typing import Annotated

import typer

from cascade.policy import Policy
from serve.cli.common import (
    ConfigOption,
    JsonOption,
    PolicyOption,
    ProfileOption,
    SetOption,
    err,
    load_settings,
    print_json,
    print_table,
)
from serve.cli.routes import describe_route

app = typer.Typer()


@app.command()
def replay(
    records: Annotated[Path, typer.Argument(help="Recorded model answers, as JSON Lines.")],
    policy: PolicyOption = None,
    profile: ProfileOption = "paper",
    as_json: JsonOption = False,
    config: ConfigOption = None,
    assignments: SetOption = None,
) -> None:
    """Run the cascade on recorded answers, with no model."""
    settings = load_settings(config, assignments, profile, policy)
    asyncio.run(_replay(records, settings.policy_named(), as_json))


async def _replay(file: Path, policy: Policy, as_json: bool) -> None:
    from cascade.evaluation.tuning import replay

    rows, incomplete = [], 0
    for record in list(replay.read_records(file)):
        replayed = await replay.replay(record, policy)
        ranking, trace = [hit.id for hit in replayed.result.results], replayed.result.trace
        incomplete += bool(replayed.unrecorded)
        if as_json:
            fields = trace.model_dump(exclude={"ranking"})
            print_json({"id": record.id, "ranking": ranking, **fields, "unrecorded": replayed.unrecorded})
        else:
            rows.append((record.id, ", ".join(ranking[:3]), describe_route(trace)))
    if not as_json:
        print_table(("record", "first three", "route"), rows)
    if incomplete:
        err.print(f"{incomplete} of the records lack an answer that this policy asks for; each counted as a failure.")
