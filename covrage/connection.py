"""Requests that wait out a busy server, and raise the server's own errors."""

import asyncio
import itertools
import random
import re
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager, suppress
from typing import Any, BinaryIO, TypeVar

import httpx
from pydantic import TypeAdapter, ValidationError

from cascade.common.urls import WEB_SCHEMES, is_loopback, retry_after
from cascade.errors import CovrageError, InputError, SettingsError, UnavailableError
from covrage.problems import ProblemDetails

T = TypeVar("T")

_CONNECT_SECONDS = 10
_LONGEST_WAIT = 60
_RANGE_BYTES = 16 << 20


class Connection:
    def __init__(self, url: str, api_key: str | None, timeout: float | None, retries: int) -> None:
        base = _base_url(url)
        api_key = (api_key or "").strip()
        if not re.fullmatch(r"[!-~]*", api_key):
            raise SettingsError("the API key may hold only ASCII characters and no spaces")
        self._name = str(base.copy_with(userinfo=b""))
        self._retries = retries
        self._http = httpx.AsyncClient(
            base_url=base,
            headers={"Authorization": f"Bearer {api_key}"} if api_key else None,
            timeout=httpx.Timeout(timeout, connect=_CONNECT_SECONDS),
            # A proxy from the environment could not reach this machine's loopback, and should not see the key.
            trust_env=not is_loopback(base.host),
        )

    async def close(self) -> None:
        await self._http.aclose()

    def url(self, path: str) -> str:
        return self._name.rstrip("/") + path if path.startswith("/") else path

    async def ask(self, answer: type[T], method: str, path: str, **options: Any) -> T:
        return self.parse(answer, await self.read(method, path, **options))

    async def read(self, method: str, path: str, **options: Any) -> bytes:
        async with self.stream(method, path, **options) as response:
            return await response.aread()

    async def download(self, path: str, params: dict[str, Any], file: BinaryIO) -> None:
        """Downloads a range at a time, as Ray's proxy holds in memory whatever was asked for and not yet read."""
        unchanged: dict[str, str] = {}
        while True:
            headers = {"Range": f"bytes={file.tell()}-{file.tell() + _RANGE_BYTES - 1}", **unchanged}
            async with self.stream("GET", path, params=params, headers=headers) as response:
                whole = response.status_code != httpx.codes.PARTIAL_CONTENT
                if whole:
                    # The video was replaced meanwhile.
                    file.seek(0)
                    file.truncate()
                async for chunk in response.aiter_bytes():
                    file.write(chunk)
            if whole or response.headers["content-range"].endswith(f"/{file.tell()}"):
                return
            unchanged = {"If-Range": response.headers["etag"]}

    def parse(self, answer: type[T], data: bytes) -> T:
        try:
            return TypeAdapter(answer).validate_json(data)
        except ValidationError:
            raise CovrageError(f"{self._name} does not answer as a covrage server would") from None

    @asynccontextmanager
    async def stream(
        self, method: str, path: str, *, retry: bool = True, queue: bool = False, **options: Any
    ) -> AsyncIterator[httpx.Response]:
        """Yields a successful response, with its body unread. With `queue`, a 429 is retried without a limit."""
        options["params"] = {name: value for name, value in options.get("params", {}).items() if value is not None}
        retries = self._retries if retry else 0
        try:
            for attempt in itertools.count():
                response = await self._http.send(self._http.build_request(method, path, **options), stream=True)
                async with aclosing(response):
                    if response.is_success:
                        yield response
                        return
                    await response.aread()
                wait = _wait_asked_for(response)
                # Uploads and cuts come in batches, which should slow down to the server's pace instead of failing.
                full = response.status_code == httpx.codes.TOO_MANY_REQUESTS
                queues = retries > 0 and full and (queue or method == "PUT")
                if wait is None or (attempt >= retries and not queues):
                    raise self._problem(response).error()
                # Jitter keeps callers who were refused together from coming back together.
                await asyncio.sleep(wait * random.uniform(1, 1.5 + min(attempt, 10)))
        except UnicodeEncodeError as error:
            raise InputError(f"{error.object[:80]!r} is not valid Unicode") from None
        except (httpx.ConnectError, httpx.ConnectTimeout) as error:
            raise UnavailableError(f"cannot reach the server at {self._name}: {_cause(error)}") from None
        except httpx.RequestError as error:
            raise UnavailableError(f"lost the connection to the server at {self._name}: {_cause(error)}") from None

    def _problem(self, response: httpx.Response) -> ProblemDetails:
        with suppress(ValidationError):
            return ProblemDetails.model_validate_json(response.content)
        detail = f"{self._name} answered {response.status_code} {response.reason_phrase}"
        if response.has_redirect_location:
            detail += f", to {response.headers['location']}"
        return ProblemDetails(status=response.status_code, detail=detail)


async def events(response: httpx.Response) -> AsyncIterator[tuple[str, bytes]]:
    """Yields each server-sent event's name and data. `aiter_lines` would break at U+2028, which text may hold."""
    rest, name = b"", ""
    async for chunk in response.aiter_bytes():
        *lines, rest = (rest + chunk).split(b"\n")
        for field, _, value in (line.partition(b":") for line in lines):
            if field == b"event":
                name = value.strip().decode()
            elif field == b"data":
                yield name, value


def _base_url(url: str) -> httpx.URL:
    with suppress(httpx.InvalidURL, ValueError):
        base = httpx.URL(url)
        if base.scheme in WEB_SCHEMES and base.host and (base.port or 0) < 1 << 16:
            return base
    raise SettingsError("the server's address must be a URL such as http://localhost:8000")


def _wait_asked_for(response: httpx.Response) -> float | None:
    """Returns the seconds to wait before another try, or None if the server invites none, or asks for too long."""
    if response.status_code not in (httpx.codes.TOO_MANY_REQUESTS, httpx.codes.SERVICE_UNAVAILABLE):
        return None
    seconds = retry_after(response.headers.get("retry-after", ""))
    return seconds if seconds is not None and seconds <= _LONGEST_WAIT else None


def _cause(error: Exception) -> str:
    return str(error) or type(error).__name__
