"""The methods for code that is not async, made once from the async client's, for a server and for local data."""

import functools
from collections.abc import AsyncGenerator, Awaitable, Callable, Generator
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from covrage.arguments import check_types
from covrage.background import Background
from covrage.client import AsyncClient

P = ParamSpec("P")
T = TypeVar("T")


def _blocking(method: Callable[Concatenate[AsyncClient, P], Awaitable[T]]) -> Callable[Concatenate["Blocking", P], T]:
    @functools.wraps(method)
    def call(self: "Blocking", /, *args: P.args, **kwargs: P.kwargs) -> T:
        check_types(method, self, *args, **kwargs)
        answer: T = self._background.wait(lambda: self._async(method)(*args, **kwargs))
        return answer

    return call


def _blocking_stream(
    method: Callable[Concatenate[AsyncClient, P], AsyncGenerator[T]],
) -> Callable[Concatenate["Blocking", P], Generator[T]]:
    @functools.wraps(method)
    def call(self: "Blocking", /, *args: P.args, **kwargs: P.kwargs) -> Generator[T]:
        check_types(method, self, *args, **kwargs)
        items = self._async(method)(*args, **kwargs)
        try:
            while (item := self._background.wait(lambda: anext(items, None))) is not None:
                yield item
        finally:
            # An interrupted step is being cancelled, which closes the generator itself.
            if self._background.running and not items.ag_running:
                self._background.wait(items.aclose)

    return call


class Blocking:
    """Safe to share between threads, and usable where a loop already runs, as in a notebook."""

    _background: Background

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._background.close()

    def _async(self, method: Callable[..., Any]) -> Any:
        return getattr(self._background.target, method.__name__)

    search = _blocking(AsyncClient.search)
    stream = _blocking_stream(AsyncClient.stream)
    add = _blocking(AsyncClient.add)
    video = _blocking(AsyncClient.video)
    videos = _blocking(AsyncClient.videos)
    metadata_keys = _blocking(AsyncClient.metadata_keys)
    update_metadata = _blocking(AsyncClient.update_metadata)
    remove = _blocking(AsyncClient.remove)
    galleries = _blocking(AsyncClient.galleries)
    gallery = _blocking(AsyncClient.gallery)
    drop = _blocking(AsyncClient.drop)
    repair = _blocking(AsyncClient.repair)
    reindex = _blocking(AsyncClient.reindex)
    thumbnail = _blocking(AsyncClient.thumbnail)
    links = _blocking(AsyncClient.links)
    frames = _blocking(AsyncClient.frames)
    download = _blocking(AsyncClient.download)
    save_clip = _blocking(AsyncClient.save_clip)
    original = _blocking(AsyncClient.original)
    start_import = _blocking(AsyncClient.start_import)
    import_status = _blocking(AsyncClient.import_status)
    wait_for_import = _blocking(AsyncClient.wait_for_import)
    cancel_import = _blocking(AsyncClient.cancel_import)
    imports = _blocking(AsyncClient.imports)
    start_job = _blocking(AsyncClient.start_job)
    job = _blocking(AsyncClient.job)
    cancel_job = _blocking(AsyncClient.cancel_job)
    jobs = _blocking(AsyncClient.jobs)
    info = _blocking(AsyncClient.info)
    check = _blocking(AsyncClient.check)


class Client(Blocking):
    """A covrage server."""

    def __init__(
        self,
        url: str = "http://localhost:8000",
        api_key: str | None = None,
        *,
        timeout: float | None = None,
        retries: int = 3,
    ) -> None:
        self._background = Background(AsyncClient(url, api_key, timeout=timeout, retries=retries))
