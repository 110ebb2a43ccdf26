"""`python -m loadtests run`."""

import asyncio
import itertools
import os
import secrets
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from cascade.errors import InputError, NotFoundError
from covrage.blocking import Client
from covrage.client import AsyncClient
from loadtests.mixes import MixName
from loadtests.report import Objectives, summarise
from loadtests.samples import Order
from loadtests.scenarios import Scenario, phases
from loadtests.sending import require_locust, send
from loadtests.workload import SOURCE, Workload, fill_gallery, noise_clip, read_searches, scripted
from serve import local
from serve.cli.common import JsonOption, SetOption, err, load_settings, print_json

# The cache of uploads is off because scripted queries all upload the same clip, which real ones would not.
SIMULATED = ["profile=paper", "service.family=loadtests.simulated", "decoding.cache_bytes=0"]

_DEFAULT = Objectives()
_SHARE = 0.1
# Every request and its trace stay in memory until the report.
_MOST_REQUESTS = 100_000


def _share(text: str) -> Any:
    return Option(min=0, max=1, help=text)


def _positive(text: str, most: float = 86_400) -> Any:
    def check(value: float | None) -> float | None:
        if value is not None and not 0 < value <= most:
            raise typer.BadParameter(f"must be above 0 and at most {most:g}")
        return value

    return Option(callback=check, help=text)


def run(
    scenario: Annotated[Scenario, Argument(help="ramp stops at saturation; ingest adds videos in its second half.")],
    host: Annotated[str | None, Option(help="The service. Without it, one starts here with simulated models.")] = None,
    rate: Annotated[float, _positive("Searches a second; where ramp and spike begin.", 1000)] = 1,
    seconds: Annotated[float, _positive("The length of all phases together.")] = 60,
    peak: Annotated[float | None, _positive("The top rate as a multiple: 16 for ramp, 5 for spike.", 1000)] = None,
    ingest_rate: Annotated[float, _positive("Videos a second, for ingest.", 1000)] = 1,
    upload: Annotated[float | None, _share("The share sent by upload: 0.1 if there are files.")] = None,
    stream: Annotated[float, _share("The share that is streamed.")] = _SHARE,
    queries: Annotated[Path | None, Option(help="Your queries: a table with source and edit.")] = None,
    gallery: Annotated[str, Option(help="The gallery that --queries search. It is never written to.")] = "default",
    videos: Annotated[Path | None, Option(help="The folder that holds their sources, to upload and ingest.")] = None,
    mix: Annotated[MixName, Option(help="The routing mix of scripted queries.")] = "dense",
    scale: Annotated[float, Option(min=0, max=1000, help="The factor on all simulated costs.")] = 1,
    p95: Annotated[float, _positive("Objective: seconds for a search.")] = _DEFAULT.p95,
    first_p95: Annotated[float, _positive("Objective: seconds to a stream's first ranking.")] = _DEFAULT.first_p95,
    refused: Annotated[float, _share("Objective: the largest share refused.")] = _DEFAULT.refused,
    degraded: Annotated[float, _share("Objective: the largest share degraded.")] = _DEFAULT.degraded,
    timeout: Annotated[float, _positive("Seconds after which a request has failed.")] = 300,
    out: Annotated[Path | None, Option(help="The report's folder. The default is a new temporary one.")] = None,
    assignments: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Sends searches at a fixed rate, and exits with 1 if an objective is missed. The key is COVRAGE_API_KEY."""
    require_locust()
    if upload is None:
        upload = min(_SHARE, 1 - stream) if videos or not queries else 0
    plan = phases(scenario, rate, seconds, peak, ingest_rate)
    planned = sum((phase.rate + phase.ingest_rate) * phase.seconds for phase in plan)
    _refuse_at_odds(
        {
            f"a run holds at most {_MOST_REQUESTS} requests: lower --rate or --seconds": planned > _MOST_REQUESTS,
            "--upload and --stream add up to more than 1": upload + stream > 1 + 1e-9,
            "--upload with --queries needs their files: give --videos": upload and queries and not videos,
            "--videos goes with --queries": videos and not queries,
            "--queries go with --host: the simulated service has none of your videos": queries and not host,
            "--set is for the simulated service, and cannot change the one at --host": assignments and host,
        }
    )
    own = read_searches(queries, videos) if queries else []
    key = os.environ.get("COVRAGE_API_KEY")
    out = out or Path(tempfile.mkdtemp(prefix="covrage-load-"))
    out.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        host = host or stack.enter_context(_simulated_service(folder, assignments or [], out))
        client, clip = stack.enter_context(Client(host, key, timeout=timeout)), noise_clip(folder, SOURCE)
        client.galleries()
        scratch = stack.enter_context(_scratch_gallery(client)) if not own or scenario == "ingest" else ""
        if own:
            client.gallery(gallery)
            workload = Workload(gallery, itertools.cycle(own), upload, stream)
        else:
            asyncio.run(_fill(host, key, scratch, folder))
            workload = Workload(scratch, scripted(mix, scale, clip), upload, stream)
        requests = workload.requests(plan, scratch, [search.file for search in own if search.file] or [clip])
        if own and (repeats := sum(request.way != "ingest" for request in requests) - len(set(own))) > 0:
            err.print(f"{repeats} searches repeat an earlier one, so the service may answer them from its cache.")
        err.print(f"Sending {len(requests)} requests over {seconds:g} s.")
        order = Order(phases=plan, requests=requests, timeout=timeout, stop_when_saturated=scenario == "ramp")
        samples = send(order, host, out, key)
        report = summarise(samples, plan, Objectives(p95=p95, first_p95=first_p95, refused=refused, degraded=degraded))

        # The report is written before the gallery is dropped, since that fails if the service has gone down.
        from loadtests.display import plot, print_report

        (out / "report.json").write_text(report.model_dump_json(indent=2), "utf-8")
        plot(report, samples, out / "report.png")
        (print_json if as_json else print_report)(report)
        err.print(f"The report is in {out}")
    if report.missed:
        raise typer.Exit(1)


def _refuse_at_odds(faults: dict[str, object]) -> None:
    for cause, found in faults.items():
        if found:
            raise InputError(cause)


@contextmanager
def _simulated_service(folder: Path, assignments: list[str], out: Path) -> Iterator[str]:
    settings = load_settings(None, [*SIMULATED, f"data_dir={folder / 'data'}", *assignments])
    if settings.store.url or settings.milvus.uri:
        err.print("The scripted gallery goes into the store and the Milvus that your settings name.")
    err.print("Starting the service with simulated models.")
    with (out / "service.log").open("w") as log, local.running(settings, log=log) as service:
        yield service.url


@contextmanager
def _scratch_gallery(client: Client) -> Iterator[str]:
    name = f"loadtest-{secrets.token_hex(4)}"
    try:
        yield name
    finally:
        with suppress(NotFoundError):
            client.drop(name)


async def _fill(host: str, key: str | None, gallery: str, folder: Path) -> None:
    err.print(f"Filling the gallery {gallery}, which is dropped at the end.")
    async with AsyncClient(host, key) as client:
        await fill_gallery(client, gallery, folder)
