"""`covrage demo`."""

import asyncio
import shlex
import shutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cascade.errors import InputError
from cascade.settings import Settings, profile_of
from covrage.export.times import clock
from serve.cli.backend import open_backend, remembered
from serve.cli.common import (
    ConfigOption,
    JsonOption,
    PolicyOption,
    ProfileOption,
    SetOption,
    err,
    load_settings,
    out,
    print_json,
    printable,
    progress,
)
from serve.cli.routes import describe_route

if TYPE_CHECKING:
    from serve.demo.tour import Example, Moment

app = typer.Typer()

_NEXT = """
Search this gallery in your browser:
  {covrage} demo --serve
Search your own videos:
  {covrage} index FOLDER --profile cpu
  {covrage} search --video CLIP --edit "the same, but in the snow"
  {covrage} search "a dog" --save hits"""


@app.command()
def demo(
    folder: Annotated[Path, typer.Option("--out", help="Where the clips and the picture go.")] = Path("covrage-demo"),
    serve: Annotated[bool, typer.Option("--serve", help="Then open the web page on the demo's gallery.")] = False,
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port for --serve.")] = 8000,
    policy: PolicyOption = None,
    as_json: JsonOption = False,
    profile: ProfileOption = None,
    config: ConfigOption = None,
    assignments: SetOption = None,
) -> None:
    """Build a small gallery named demo, draw the results of composed queries, and save a moment of a long video."""
    from serve.demo.tour import GALLERY

    settings = load_settings(config, assignments, profile, policy)
    if serve and settings.server:
        raise InputError("--serve starts a service on the local data; unset COVRAGE_SERVER, or leave out --serve")
    picture = folder.absolute() / "results.png"
    size = profile_of(remembered(settings, GALLERY)).embedder.download
    err.print("The first run downloads the models" + (f" ({size})." if size else "."))
    examples, moment = asyncio.run(_tour(settings, folder / "clips", picture))
    if as_json:
        queries = [example._asdict() for example in examples]
        print_json({"queries": queries, "picture": picture, "moment": moment._asdict()})
    else:
        _print(examples, moment, picture)
    if serve:
        _serve(settings, port)
    elif not as_json:
        # `make demo` leaves the command in a virtual environment that is not active.
        out.print(printable(_NEXT.format(covrage="covrage" if shutil.which("covrage") else shlex.quote(sys.argv[0]))))


async def _tour(settings: Settings, clips: Path, picture: Path) -> tuple[list["Example"], "Moment"]:
    from serve.demo import tour
    from serve.demo.clips import CLIPS
    from serve.demo.picture import draw

    async with open_backend(settings) as backend:
        with progress() as bar:
            task = bar.add_task("Making and indexing clips", total=len(CLIPS) + 1)
            await tour.index(backend, clips, lambda: bar.advance(task))
        examples = await tour.ask(backend, settings.policy)
        routes = [describe_route(example.result.trace) for example in examples]
        draw(examples, routes, await tour.thumbnails(backend, examples)).save(picture)
        return examples, await tour.save_moment(backend, settings.policy, picture.with_name("moment.mp4"))


def _print(examples: list["Example"], moment: "Moment", picture: Path) -> None:
    for source, edit, result in examples:
        out.print(f'\n{source} + "{edit}"')
        out.print(printable(f"  found: {', '.join(hit.id for hit in result.results)}"))
        out.print(printable(f"  route: {describe_route(result.trace)}"))
    out.print(f'\n"{moment.edit}" in one long video, {moment.hit.video}')
    out.print(f"  found: {clock(moment.hit.start)} to {clock(moment.hit.end)}")
    out.print(printable(f"  saved: {moment.file}"))
    trace = examples[0].result.trace
    left_out = f" Left out of this profile: {', '.join(trace.left_out)}." if trace.left_out else ""
    out.print(printable(f"\nProfile {trace.profile}, policy {trace.policy}.{left_out}\nPicture: {picture}"))


def _serve(settings: Settings, port: int) -> None:
    import webbrowser

    from serve.cli.server import serve_here
    from serve.demo.tour import GALLERY

    def show(url: str) -> None:
        page = f"{url}/?gallery={GALLERY}"
        err.print(f"Open {page} (Ctrl-C stops the service)")
        webbrowser.open(page)

    err.print()
    serve_here(settings, "127.0.0.1", port, show, gallery=GALLERY)
