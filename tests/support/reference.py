"""Writes the reference parts of docs/cli.md and docs/settings.md from the code. Run by `make docs`."""

import inspect
import json
import typing

import typer
from pydantic import BaseModel, ByteSize
from pydantic_core import to_jsonable_python

from cascade.policy import Policy
from cascade.settings import Settings
from serve.cli.commands import app
from tests.support.components import ROOT

MARKER = "<!-- `make docs` writes the rest of this page from the code. -->\n"
COMMON = {"--json", "--config", "--set", "--profile", "--gallery", "--policy"}


def commands(group=None, prefix=""):
    for name, command in (group or typer.main.get_command(app)).commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, f"{prefix}{name} ")
            if command.invoke_without_command:
                yield prefix + name, command
        else:
            yield prefix + name, command


def cell(text):
    return " ".join(str(text or "").split()).replace("|", "\\|")


def table(header, rows):
    return "".join(f"| {' | '.join(map(cell, row))} |\n" for row in [header, ["---"] * len(header), *rows])


def cli_page():
    page = ""
    for name, command in commands():
        rows, common = [], []
        for parameter in command.params:
            is_option = parameter.param_type_name == "option"
            flag = parameter.opts[0] if is_option else parameter.name.upper()
            if flag in COMMON:
                common.append(f"`{flag}`")
                continue
            default = parameter.default
            shown = "" if default is None or isinstance(default, bool) else f"`{getattr(default, 'value', default)}`"
            rows.append((f"`{flag}`", shown, parameter.help))
        page += f"\n## `covrage {name}`\n\n{inspect.cleandoc(command.help)}\n"
        page += f"\n{table(('Argument', 'Default', 'Meaning'), rows)}" if rows else ""
        page += f"\nAlso takes {', '.join(common)}.\n" if common else ""
    return page


def shown(value):
    if isinstance(value, ByteSize):
        return f"`{value.human_readable().replace('.0', '')}`"
    value = to_jsonable_python(value)
    return "" if value in (None, "", [], {}) else f"`{value if isinstance(value, str) else json.dumps(value)}`"


def fields(model, prefix):
    for name, field in type(model).model_fields.items():
        value = getattr(model, name)
        if isinstance(value, BaseModel):
            yield from fields(value, f"{prefix}{name}.")
            continue
        choices = typing.get_args(field.annotation) if typing.get_origin(field.annotation) is typing.Literal else ()
        one_of = f" One of {', '.join(f'`{choice}`' for choice in choices)}." if choices else ""
        default = "the user's data folder" if name == "data_dir" else shown(value)
        yield f"`{prefix}{name}`", default, (field.description or "") + one_of


def without_repeats(rows):
    """Sections of one shape, such as the roles, explain each field once."""
    first = {}
    for key, default, meaning in rows:
        earlier = first.setdefault((key.rpartition(".")[2], meaning), key)
        yield key, default, meaning if earlier == key else f"As {earlier}."


def settings_page():
    sections = {"General": [], "gates": [row for row in fields(Policy(), "gates.") if row[0] != "`gates.name`"]}
    for row in fields(Settings(profile="paper"), ""):
        section, dot, _ = row[0].strip("`").partition(".")
        sections.setdefault(section if dot else "General", []).append(row)
    sections["General"] = [
        (key, "`lite`" if key == "`profile`" else default, meaning) for key, default, meaning in sections["General"]
    ]
    header = ("Setting", "Default", "Meaning")
    return "".join(f"\n## {name}\n\n{table(header, without_repeats(rows))}" for name, rows in sections.items())


def pages():
    for name, write in (("cli", cli_page), ("settings", settings_page)):
        file = ROOT / "docs" / f"{name}.md"
        yield file, file.read_text("utf-8").partition(MARKER)[0] + MARKER + write()


if __name__ == "__main__":
    for file, text in pages():
        file.write_text(text, "utf-8")
