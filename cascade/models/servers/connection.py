"""Sends requests to one role's server, with a concurrency limit, retries, and errors that hide the key."""

import asyncio
import json
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any
from urllib.parse import urlsplit
from weakref import WeakValueDictionary

import httpx

from cascade.common import timing
from cascade.common.urls import is_loopback, retry_after
from cascade.errors import ModelError, TransientModelError
from cascade.models.retries import Postponed, ServerQueue, with_retries
from cascade.settings import Settings
from cascade.settings.profiles import Role
from cascade.settings.remote import Server

Json = dict[str, Any]

_CONNECT_SECONDS = 10
# vLLM closes a connection that has been idle for five seconds.
_IDLE_SECONDS = 3
_CONCURRENCY = 8
_QUOTED, _KEPT = 300, 4000
# Providers and their proxies have statuses of their own for a passing fault, such as 524 and 529.
_TRANSIENT = {408, 429, *range(500, 600)} - {501, 505}
# llama.cpp and Ollama answer 500 to input that they cannot take.
_PERMANENT = re.compile(
    r"not supported|mmproj|failed to (load|decode) (image|audio|video)|exceeds .{0,20}context", re.IGNORECASE
)
# These routes lie beside /v1, not under it: one of vLLM's, and Ollama's own.
_AT_THE_ROOT = ("classify", "api/")

_queues: WeakValueDictionary[tuple[object, str], ServerQueue] = WeakValueDictionary()
"""The queue of each server, by event loop and URL, since several roles may wait for one server."""


class Refusal(ModelError):
    """An error response that a retry would not change."""

    status = 0
    said = ""
    """The server's own words, without the key."""


class Connection:
    def __init__(self, settings: Settings, role: Role) -> None:
        self.server: Server = getattr(settings.remote, role)
        self.name = f"the {role}'s server"
        self.outages = 0
        """The number of attempts that failed as they do while a server restarts."""
        self._role, self._retries = role, settings.retries
        self._url = self.server.url or ""
        self._key = self.server.key.get_secret_value() if self.server.key else ""
        self._places = asyncio.Semaphore(self.server.concurrency or _CONCURRENCY)
        self._one_place = asyncio.Semaphore(1)
        self._queue = _queues.setdefault((asyncio.get_running_loop(), self._url), ServerQueue())
        # Redirects are not followed, so that frames go only where the user said.
        self._http = httpx.AsyncClient(
            headers={"Authorization": f"Bearer {self._key}"} if self._key else None,
            timeout=httpx.Timeout(None, connect=_CONNECT_SECONDS),
            limits=httpx.Limits(max_connections=None, max_keepalive_connections=None, keepalive_expiry=_IDLE_SECONDS),
            trust_env=not is_loopback(urlsplit(self._url).hostname or ""),
        )

    async def close(self) -> None:
        await self._http.aclose()

    def send_one_at_a_time(self) -> None:
        """Lowers the default concurrency, for a server that has been found to answer in turn."""
        if self.server.concurrency is None:
            self._places = self._one_place

    async def get(self, route: str) -> Json:
        return await self._request("GET", route, None)

    async def post(
        self, route: str, body: Json, seconds: float | None = None, translate: Callable[[Json], Json] = dict
    ) -> Json:
        """Sends the body with `extra_body`. Cancelling this closes the connection, which tells a server to stop."""
        return await self._request("POST", route, seconds, json=translate(self._whole(body)))

    async def upload(self, route: str, fields: Json, file: tuple[str, bytes, str]) -> Json:
        """Like `post`, as a form with a file, which is given as its name, its content and its media type."""
        form = {name: json.dumps(it) if isinstance(it, dict) else it for name, it in self._whole(fields).items()}
        return await self._request("POST", route, None, data=form, files={"file": file})

    @contextmanager
    def reading(self, wanted: str) -> Iterator[None]:
        """Turns an error in parsing the server's answer into a `ModelError` that says what was `wanted`."""
        try:
            yield
        except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError):
            raise ModelError(f"{self.name} answered without {wanted}") from None

    def quote(self, text: str, most: int = _QUOTED) -> str:
        """Shortens a server's message and hides the key, since the message may repeat the key or all the pixels."""
        text = " ".join((text.replace(self._key, "[key]") if self._key else text).split())
        return text if len(text) <= most else f"{text[: most // 2]} ... {text[-most // 2 :]}"

    def _whole(self, body: Json) -> Json:
        whole = {"model": self.server.model, **body, **self.server.extra_body}
        return {name: value for name, value in whole.items() if value is not None}

    async def _request(self, method: str, route: str, seconds: float | None, **content: Any) -> Json:
        base = self._url.removesuffix("/v1") if route.startswith(_AT_THE_ROOT) else self._url
        attempt = partial(self._try, method, f"{base}/{route}", content)
        # A request keeps its place while it waits to try again, so a busy server is sent no more meanwhile.
        async with timing.holding(self._places, "server queue"):
            return await with_retries(attempt, self._retries, seconds, self._queue)

    async def _try(self, method: str, url: str, content: Json) -> Json:
        try:
            with timing.span("server request", "model"):
                response = await self._http.request(method, url, **content)
        except httpx.RequestError as error:
            self.outages += 1
            cause = self.quote(str(error) or type(error).__name__)
            raise TransientModelError(f"{self.name} cannot be reached: {cause}") from None
        answer = None
        with suppress(ValueError, RecursionError):
            answer = response.json()
        fault = _fault_in(answer)
        if response.is_success and not fault:
            if isinstance(answer, dict):
                return answer
            raise self._refusal(response.status_code, f"this is not a model's JSON: {response.text}")
        fields = fault if isinstance(fault, dict) else {"message": fault}
        said = _cause_in(fields) or response.text or response.reason_phrase
        status = response.status_code
        if response.is_success:
            # OpenRouter has sent its 200 by the time that its provider fails.
            status = int(code) if re.fullmatch(r"[45][0-9][0-9]", code := str(fields.get("code"))) else 502
        wait = retry_after(response.headers.get("retry-after", ""))
        # Any refusal that names a time will pass, such as OpenRouter's 402 while other calls hold the credit.
        will_pass = status in _TRANSIENT or (wait is not None and status > 401)
        if not will_pass or (status == 500 and _PERMANENT.search(said)):
            raise self._refusal(status, said)
        if status >= 500:
            self.outages += 1
        raise Postponed.by(wait or 0, f"{self.name} answered {status}: {self.quote(said)}")

    def _refusal(self, status: int, said: str) -> Refusal:
        setting = f"remote.{self._role}"
        if status == 401:
            # Some servers repeat a part of the key.
            cause = f"check {setting}.key"
        elif 300 <= status < 400:
            cause = f"a redirect, which is not followed; put the final address in {setting}.url"
        elif status in (200, 404):
            cause = f"{self.quote(said).rstrip('.')}; check {setting}.url and {setting}.model"
        else:
            cause = self.quote(said)
        refusal = Refusal(f"{self.name} answered {status}: {cause}")
        refusal.status, refusal.said = status, "" if status == 401 else self.quote(said, _KEPT)
        return refusal


def _cause_in(fault: Json) -> str:
    """Joins an error's message with OpenRouter's `metadata.raw`, its provider's own words, and OpenAI's `param`."""
    metadata, param = fault.get("metadata"), fault.get("param")
    raw = metadata.get("raw") if isinstance(metadata, dict) else None
    said = ": ".join(str(part) for part in (fault.get("message"), raw) if part)
    return f"{said} ({param})" if said and isinstance(param, str) and param not in said else said


def _fault_in(answer: Any) -> Any:
    if not isinstance(answer, dict):
        return None
    choices = answer.get("choices")
    return answer.get("error") or (_fault_in(choices[0]) if choices and isinstance(choices, list) else None)
