"""What the commands share: their common options and their output."""

import json
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer
from pydantic_core import to_jsonable_python
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from cascade.errors import InputError, SettingsError
from cascade.policy import PRESETS
from cascade.settings import Settings
from cascade.settings.layers import merge, nest, read_file
from serve.cli.repeats import RefusingRepeats

GalleryOption = Annotated[str, typer.Option("--gallery", "-g", help="The gallery's name.")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]
FilterOption = Annotated[str | None, typer.Option("--filter", metavar="JSON", help="Conditions on metadata.")]
ConfigOption = Annotated[Path | None, typer.Option("--config", help="A settings file: YAML, TOML or JSON.")]
ProfileOption = Annotated[str | None, typer.Option("--profile", help="cpu, lite, siglip, paper or single-gpu.")]
PolicyOption = Annotated[str | None, typer.Option("--policy", help="paper, grounded, fast, or a policy file.")]
SetOption = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="One setting, such as gates.verify=off.")
]

# Markup is off: file names, edits and descriptions are text.
out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def command_line(summary: str) -> typer.Typer:
    return typer.Typer(
        cls=RefusingRepeats,
        help=summary,
        no_args_is_help=True,
        context_settings={"help_option_names": ["-h", "--help"]},
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )


def load_settings(
    config: Path | None = None,
    assignments: list[str] | None = None,
    profile: str | None = None,
    policy: str | None = None,
) -> Settings:
    overrides = _policy_layer(policy) if policy else {}
    if profile:
        overrides["profile"] = profile
    for assignment in assignments or []:
        key, equals, value = assignment.partition("=")
        if not equals:
            raise SettingsError(f"--set takes KEY=VALUE, not {assignment!r}")
        overrides = merge(overrides, nest(key.strip().split("."), value))
    return Settings.load(config, **overrides)


def _policy_layer(policy: str) -> dict[str, Any]:
    if policy in PRESETS:
        return {"policy": policy}
    if not Path(policy).is_file():
        raise SettingsError(f"--policy takes {', '.join(PRESETS)} or a policy file, and {policy!r} is none of them")
    layer = read_file(Path(policy))
    if others := layer.keys() - {"policy", "gates"}:
        raise SettingsError(f"{policy} may hold only `policy` and `gates`, not {', '.join(sorted(map(str, others)))}")
    return layer


def read_json(text: str | None, what: str) -> Any:
    try:
        return None if text is None else json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{what} takes JSON, such as '{{\"year\": 2024}}': {error}") from None


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        err.print(printable(f"warning: {warning}"))


def output_file(given: Path | None, source: Path, settings: Settings, ending: str = "") -> Path:
    """Refuses at the start a file that could not be written at the end."""
    file = given or settings.data_dir / "evaluation" / "reports" / f"{source.stem}{ending}"
    if file.exists() and source.exists() and file.samefile(source):
        raise InputError(f"writing {file} would destroy the input; choose another name")
    file.parent.mkdir(parents=True, exist_ok=True)
    if file.is_dir() or not os.access(file.parent, os.W_OK):
        raise InputError(f"cannot write {file}: it is a folder, or its folder is read-only")
    return file


def print_json(value: Any) -> None:
    sys.stdout.write(json.dumps(to_jsonable_python(value)) + "\n")


def printable(text: object) -> str:
    """Escapes control characters, so that the text cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in str(text))


def print_table(headers: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    table = Table(box=None, pad_edge=False)
    for header in headers:
        table.add_column(Text(header), overflow="fold")
    for row in rows:
        table.add_row(*(Text("" if cell is None else printable(cell)) for cell in row))
    # Only a terminal has a width to fold to.
    (out if out.is_terminal else Console(width=10_000)).print(table)


def progress() -> Progress:
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    return Progress(*columns, console=err, redirect_stdout=False)
