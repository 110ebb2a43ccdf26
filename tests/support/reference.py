"""Writes the reference parts of docs/cli.md, settings.md, routes.md and python.md from the code. Run by `make docs`."""

import inspect
import json
import re
import typing

import typer
from pydantic import BaseModel, ByteSize
from pydantic_core import to_jsonable_python

import covrage
from cascade.policy import Policy
from cascade.settings import Settings
from covrage.interface import BlockingInterface, Interface
from serve.api import create_app
from serve.cli.commands import app
from tests.support.components import ROOT

MARKER = "<!-- `make docs` writes the rest of this page from the code. -->\n"
COMMON = {"--json", "--config", "--set", "--profile", "--gallery", "--policy"}
SHAPES = ("SearchRequest", "SearchResult", "Hit", "Trace", "ImportRequest", "ImportSource", "JobStatus")
RIGHTS = {"may_write": "write", "may_read": "read", "may_look": "read, cookie or link", "_caller": "read"}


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


def meaning(field):
    choices = ", ".join(f"`{choice}`" for choice in field.get("enum", ()))
    return field.get("description", "") + (f" One of {choices}." if choices else "")


def routes_page():
    service = create_app(Settings(), backend=None)
    document, rows = service.openapi(), []
    for route in service.routes:
        for method, operation in document["paths"].get(getattr(route, "path_format", ""), {}).items():
            if method.upper() in route.methods:
                needs = {getattr(it.call, "__name__", "") for it in route.dependant.dependencies}
                key = next((right for name, right in RIGHTS.items() if name in needs), "none")
                asked = [f"`{it['name']}`" for it in operation.get("parameters", ()) if it["in"] == "query"]
                path = route.path_format.replace("/v1/galleries/{gallery}", "{g}")
                rows.append((f"`{method.upper()} {path}`", key, ", ".join(asked), operation.get("description")))
    page = f"\n## Routes\n\n{table(('Route', 'Key', 'Parameters', 'Does'), rows)}"
    for name in SHAPES:
        known = document["components"]["schemas"][name]["properties"].items()
        rows = ((f"`{key}`", shown(field.get("default")), meaning(field)) for key, field in known)
        page += f"\n## {name}\n\n{table(('Field', 'Default', 'Meaning'), rows)}"
    return page


def short(annotated):
    """Drops the modules from the names of types."""
    return re.sub(r"\b(?:[a-z_]\w*\.)+(?=\w)", "", annotated)


def described(name, function):
    signature = inspect.signature(function)
    given = [each for each in signature.parameters.values() if each.name != "self"]
    plain = signature.replace(parameters=[each.replace(annotation=each.empty) for each in given])
    call, arrow, result = str(plain).partition(" -> ")
    returns = "" if result == "None" else arrow + short(result).strip("'").replace("AsyncGenerator", "Iterator")
    text = inspect.getdoc(function) if function.__doc__ else ""
    return f"\n### `{name}`\n\n```python\n{name}{call}{returns}\n```\n" + (f"\n{text}\n" if text else "")


def data_type(name, kind):
    page = f"\n### `{name}`\n" + (f"\n{inspect.cleandoc(kind.__doc__)}\n" if kind.__doc__ else "")
    rows = [(f"`{key}`", field.description) for key, field in kind.model_fields.items()]
    if any(meaning for _, meaning in rows):
        return f"{page}\n{table(('Field', 'Meaning'), rows)}"
    return f"{page}\nFields: {', '.join(key for key, _ in rows)}.\n"


def python_page():
    page = "\n## Opening\n" + described("covrage.open", covrage.open)
    page += described("covrage.Client", covrage.AsyncClient.__init__) + "\n## Methods\n"
    for name in sorted(vars(BlockingInterface).keys() & vars(Interface).keys()):
        page += "" if name.startswith("_") else described(name, getattr(Interface, name))
    page += "\n## Types\n"
    kinds = {name: kind for name in dir(covrage) if inspect.isclass(kind := getattr(covrage, name))}
    for name, kind in kinds.items():
        page += data_type(name, kind) if issubclass(kind, BaseModel) and kind is not Settings else ""
    errors = [(name, kind) for name, kind in kinds.items() if issubclass(kind, Exception)]
    rows = [(f"`{name}`", f"`{kind.__base__.__name__}`", kind.__doc__) for name, kind in errors]
    return f"{page}\n## Errors\n\n{table(('Error', 'Is a', 'Meaning'), rows)}"


def pages():
    writers = {"cli": cli_page, "settings": settings_page, "routes": routes_page, "python": python_page}
    for name, write in writers.items():
        file = ROOT / "docs" / f"{name}.md"
        yield file, file.read_text("utf-8").partition(MARKER)[0] + MARKER + write()


if __name__ == "__main__":
    for file, text in pages():
        file.write_text(text, "utf-8")
