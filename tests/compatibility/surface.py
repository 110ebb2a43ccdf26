"""What programs may rely on, a line for each name, argument, flag, setting, route and field.

In Python, only what the two tables below name is promised. Running this module adds new lines to released.txt.
It never takes one out.
"""

import dataclasses
import inspect
import pkgutil
from pathlib import Path

import yaml
from pydantic import BaseModel

import covrage
from cascade.policy import Policy
from cascade.settings import Settings
from serve.api import create_app
from tests.support import reference
from tests.support.components import ROOT

RELEASED = Path(__file__).with_name("released.txt")
PYTHON = {
    "covrage": "open Library",
    "covrage.export.messages": "Exported Pick",
    "cascade.engine": "Engine",
    "cascade.queries": "Query",
    "cascade.settings": "Settings",
    "cascade.results": "SearchResult Hit Passage Trace Gate Degradation",
    "cascade.records": "Added ClipInfo Indexed Original VideoInfo VideoPage GalleryInfo GalleryKeys KeyInfo "
    "Transcribed TranscriptInfo",
    "cascade.transcripts": "Transcript Cue Word",
    "cascade.errors": "CovrageError InputError SettingsError VideoError LimitError NotFoundError ConflictError "
    "AuthenticationError ForbiddenError UnavailableError OverloadedError DeadlineError StorageError ModelError "
    "TransientModelError IdTakenError OtherSettingsError",
    "cascade.models": "Family LoadedEmbedder LoadedReranker LoadedGenerator",
    "cascade.roles": "Embedding Space",
    "cascade.footage": "Footage Frames FrameLoader",
    "serve.client": "Client AsyncClient",
    "serve.local": "run running",
    "serve.app": "build",
}
INTERFACE = """
__init__ add cancel_import cancel_job check close download drop frames galleries gallery import_status imports index
info job jobs links metadata_keys original reindex remove repair save_clip search start_import start_job stream
export thumbnail update_metadata video videos wait_for_import search_many matches save_vectors transcripts
set_transcript add_subtitles remove_transcripts transcribe"""
METHODS = {
    **dict.fromkeys(("Library", "Client", "AsyncClient"), INTERFACE),
    "Engine": "add check drop frames galleries gallery media metadata_keys open original parts_for reindex remove "
    "repair save_clip search thumbnail update_metadata video videos",
    "FrameLoader": "features frames",
    "Family": "identity load_embedder load_generator load_reranker",
    "LoadedEmbedder": "check_health close embed_clip embed_query probe space",
    "LoadedGenerator": "check_health close describe verify",
    "LoadedReranker": "check_health close score",
    "Gate": "of",
    "SearchResult": "to_pandas",
    "Settings": "load",
}


def arguments(name, function):
    yield name + (" async" if inspect.iscoroutinefunction(function) else "")
    given = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    for place, each in enumerate(given, 1):
        position = "" if each.kind in (each.KEYWORD_ONLY, each.VAR_KEYWORD) else f" at {place}"
        yield f"{name}({each.name}{position}{'' if each.default is each.empty else ', optional'})"


def members(name, kind):
    if issubclass(kind, Exception):
        yield from (f"{name} is a {base.__name__}" for base in kind.__mro__[1:] if issubclass(base, Exception))
        return
    is_data = issubclass(kind, BaseModel) or dataclasses.is_dataclass(kind)
    if is_data:
        fields = getattr(kind, "model_fields", None) or kind.__dataclass_fields__
        yield from (f"{name}.{field}" for field in fields)
    for method in METHODS.get(kind.__name__, "").split():
        yield from arguments(f"{name}.{method}", getattr(kind, method))


def python():
    yield from (f"covrage.{name}" for name in dir(covrage))
    for module, names in PYTHON.items():
        for name in names.split():
            thing = pkgutil.resolve_name(f"{module}:{name}")
            yield from (members if inspect.isclass(thing) else arguments)(f"{module}.{name}", thing)


def cli():
    for name, command in reference.commands():
        yield name
        for parameter in command.params:
            flags = parameter.opts if parameter.param_type_name == "option" else [parameter.name.upper()]
            yield from (f"{name} {flag}{'' if parameter.required else ' optional'}" for flag in flags)


def settings():
    rows = [*reference.fields(Settings(), ""), *reference.fields(Policy(), "gates.")]
    return (key.strip("`") for key, *_ in rows if key != "`gates.name`")


def http():
    document = create_app(Settings(), backend=None).openapi()
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            route = f"{method.upper()} {path}"
            yield from (f"{route} answers {status}" for status in operation["responses"] if status < "300")
            yield from (f"{route} takes {kind}" for kind in operation.get("requestBody", {}).get("content", ()))
            for parameter in operation.get("parameters", ()):
                yield f"{route} {parameter['in']} {parameter['name']}{'' if parameter.get('required') else ' optional'}"
    for name, schema in document["components"]["schemas"].items():
        yield from (f"{name}.{field}" for field in schema.get("properties", ()))


def chart(values=None, prefix=""):
    values = values or yaml.safe_load((ROOT / "charts/covrage/values.yaml").read_text("utf-8"))
    for key, value in values.items():
        yield from chart(value, f"{prefix}{key}.") if value and isinstance(value, dict) else [prefix + key]


def current():
    return {f"{part.__name__}: {line}" for part in (python, cli, settings, http, chart) for line in part()}


def kept():
    """An argument that has become optional can still be given."""
    return current() | {line.replace(", optional)", ")").removesuffix(" optional") for line in current()}


def released():
    return set(RELEASED.read_text("utf-8").splitlines())


if __name__ == "__main__":
    RELEASED.write_text("".join(f"{line}\n" for line in sorted(released() | current())), "utf-8")
