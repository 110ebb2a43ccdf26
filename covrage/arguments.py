"""What callers pass: checked by type before any work, and made into a query."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real
from os import PathLike
from typing import Any, ParamSpec, TypedDict, TypeVar

from pydantic import JsonValue, ValidationError

from cascade.errors import InputError, explain
from cascade.policy import PolicyName
from cascade.queries import Group, Query

P = ParamSpec("P")
T = TypeVar("T")

_NONE = type(None)
_TEXT, _FILE = ((str,), "text"), ((str, PathLike), "a path")
_FUNCTION = (Callable, _NONE), "a function"
# An argument means the same in every method that has it. Switches are left out: any value is true or false.
KINDS: dict[str, tuple[tuple[Any, ...], str]] = {
    **dict.fromkeys(("video_id", "clip_id", "import_id", "job_id", "kind", "gallery", "name", "stage"), _TEXT),
    **dict.fromkeys(("after", "video_url"), ((str, _NONE), "text")),
    **dict.fromkeys(("path", "destination"), _FILE),
    **dict.fromkeys(("on_ranking", "on_progress"), _FUNCTION),
    **dict.fromkeys(("start", "end"), ((Real, _NONE), "a number of seconds")),
    "query": ((str, Query, _NONE), "the edit's text or a Query"),
    "video": ((str, PathLike, _NONE), "a path"),
    **dict.fromkeys(("metadata", "filter"), ((Mapping, _NONE), "a dict")),
    **dict.fromkeys(("limit", "seconds"), ((Integral,), "a whole number")),
    **dict.fromkeys(("sources", "ids"), ((Iterable,), "a list")),
}


class WrongTypeError(InputError, TypeError):
    pass


class QueryFields(TypedDict, total=False):
    """The fields of `Query`, as keywords."""

    edit: str | None
    video_id: str | None
    start: float | None
    end: float | None
    top: int
    offset: int
    min_similarity: float | None
    min_relevance: float | None
    filter: dict[str, JsonValue] | None
    policy: PolicyName | None
    deadline_ms: int | None
    group: Group


def checked(method: Callable[P, T]) -> Callable[P, T]:
    """Refuses an argument of the wrong type, by its name, instead of failing somewhere deep inside."""

    @functools.wraps(method)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        check_types(method, *args, **kwargs)
        return method(*args, **kwargs)

    @functools.wraps(method)
    async def call_async(*args: P.args, **kwargs: P.kwargs) -> Any:
        return await call(*args, **kwargs)  # type: ignore[misc]

    return call_async if inspect.iscoroutinefunction(method) else call  # type: ignore[return-value]


def check_types(method: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
    try:
        given = inspect.signature(method).bind(*args, **kwargs).arguments
    except TypeError as error:
        raise TypeError(f"{method.__name__}(): {error}") from None
    for name, value in given.items():
        # A number from a form or a variable is often still text.
        if name in KINDS and not (name == "limit" and isinstance(value, str) and value.isdecimal()):
            require(f"{method.__name__}(): {name}", value, *KINDS[name])


def require(what: str, value: object, kinds: tuple[Any, ...], wanted: str) -> None:
    if not isinstance(value, kinds):
        raise WrongTypeError(f"{what} must be {wanted}, not {type(value).__name__}")


def query_of(query: Query | str | None, fields: QueryFields) -> Query:
    if isinstance(query, Query) and not fields:
        return query
    if isinstance(query, str) and fields.get("edit") is not None:
        raise InputError("the edit was given twice: first, and as `edit`")
    values: dict[str, Any] = {**dict(query), **fields} if isinstance(query, Query) else {**fields}
    try:
        return Query(**values | {"edit": query}) if isinstance(query, str) else Query(**values)
    except ValidationError as error:
        raise InputError(explain(error)) from None
