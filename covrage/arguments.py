"""What callers pass: checked by type before any work, and made into requests."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral, Real
from os import PathLike
from typing import Any, TypedDict, get_args

from pydantic import JsonValue, ValidationError

from cascade.errors import InputError, explain
from cascade.jobs.messages import GalleryJobKind, ImportRequest, ImportSource
from cascade.policy import PolicyName
from cascade.queries import ID_LISTS, Group, Query
from cascade.transcripts import Transcript

_NONE = type(None)
_TEXT, _FILE = ((str,), "text"), ((str, PathLike), "a path")
_FUNCTION = (Callable, _NONE), "a function"
# An argument means the same in every method that has it. Switches are left out: any value is true or false.
KINDS: dict[str, tuple[tuple[Any, ...], str]] = {
    **dict.fromkeys(
        ("video_id", "clip_id", "import_id", "job_id", "kind", "gallery", "name", "stage", "prefix"), _TEXT
    ),
    **dict.fromkeys(("after", "video_url", "locale"), ((str, _NONE), "text")),
    **dict.fromkeys(("path", "destination", "media_folder"), _FILE),
    **dict.fromkeys(("on_ranking", "on_progress", "is_ready"), _FUNCTION),
    **dict.fromkeys(("start", "end"), ((Real, _NONE), "a number of seconds")),
    "transcript": ((Transcript, Mapping), "a Transcript or a dict"),
    "query": ((str, Query, _NONE), "the edit's text or a Query"),
    **dict.fromkeys(("video", "save", "timeline"), ((str, PathLike, _NONE), "a path")),
    **dict.fromkeys(("metadata", "filter"), ((Mapping, _NONE), "a dict")),
    **dict.fromkeys(("limit", "seconds", "concurrency"), ((Integral,), "a whole number")),
    **dict.fromkeys(("sources", "ids", "exclude"), ((Iterable,), "a list")),
    "queries": ((Iterable,), "a list"),
    "places": ((Iterable, PathLike), "a path or a list of paths"),
}


class WrongTypeError(InputError, TypeError):
    pass


class QueryFields(TypedDict, total=False):
    """The fields of `Query`, as keywords."""

    edit: str | None
    video_id: str | None
    start: float | None
    end: float | None
    like: Sequence[str]
    unlike: Sequence[str]
    exclude: Sequence[str]
    source_weight: float | None
    said: str | None
    top: int
    offset: int
    min_similarity: float | None
    min_relevance: float | None
    filter: dict[str, JsonValue] | None
    policy: PolicyName | None
    deadline_ms: int | None
    group: Group


def check_methods(kind: type) -> None:
    """Makes the class's own async methods refuse an argument of the wrong type, by its name.

    Otherwise such a call would fail somewhere deep inside.
    """
    for name, method in list(vars(kind).items()):
        if not name.startswith("_") and (inspect.iscoroutinefunction(method) or inspect.isasyncgenfunction(method)):
            setattr(kind, name, _checked(method))


def _checked(method: Callable[..., Any]) -> Callable[..., Any]:
    signature = inspect.signature(method)

    @functools.wraps(method)
    def call(*args: Any, **kwargs: Any) -> Any:
        try:
            given = signature.bind(*args, **kwargs).arguments
        except TypeError as error:
            raise TypeError(f"{method.__name__}(): {error}") from None
        for name, value in given.items():
            # A number from a form or a variable is often still text.
            is_numeric_text = name == "limit" and isinstance(value, str) and value.isdecimal()
            is_table = (method.__name__, name) == ("index", "metadata") and isinstance(value, str | PathLike)
            is_left_out = value is None and signature.parameters[name].default is None
            if name in KINDS and not is_numeric_text and not is_table and not is_left_out:
                require(f"{method.__name__}(): {name}", value, *KINDS[name])
        return method(*args, **kwargs)

    @functools.wraps(method)
    async def call_async(*args: Any, **kwargs: Any) -> Any:
        return await call(*args, **kwargs)

    return call_async if inspect.iscoroutinefunction(method) else call


def require(what: str, value: object, kinds: tuple[Any, ...], wanted: str) -> None:
    if not isinstance(value, kinds):
        raise WrongTypeError(f"{what} must be {wanted}, not {type(value).__name__}")


def query_of(query: Query | str | None, fields: QueryFields) -> Query:
    if isinstance(query, Query) and not fields:
        return query
    if isinstance(query, str) and fields.get("edit") is not None:
        raise InputError("the edit was given twice: first, and as `edit`")
    values: dict[str, Any] = {**dict(query), **fields} if isinstance(query, Query) else {**fields}
    values |= {name: listed(values[name]) for name in ID_LISTS if name in values}
    try:
        return Query(**values | {"edit": query}) if isinstance(query, str) else Query(**values)
    except ValidationError as error:
        raise InputError(explain(error)) from None


def transcript_of(given: Transcript | Mapping[str, Any]) -> Transcript:
    try:
        return Transcript.model_validate(given)
    except ValidationError as error:
        raise InputError(explain(error)) from None


def listed(given: object) -> list[Any]:
    """Returns the items as a list. A single text or path becomes a list of one item."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def import_request(sources: list[ImportSource | str], options: dict[str, Any]) -> ImportRequest:
    try:
        return ImportRequest(sources=sources, **options)
    except ValidationError as error:
        raise InputError(explain(error)) from None


def job_kind(kind: GalleryJobKind, check: bool = False) -> GalleryJobKind:
    if check and kind != "repair":
        raise InputError("only a repair takes `check`")
    if kind not in get_args(GalleryJobKind):
        raise InputError(
            f"a job's kind is reindex, repair, transcribe or drop, not {kind!r}; `start_import` starts an import"
        )
    return kind
