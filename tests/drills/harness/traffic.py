"""Sends requests, and judges all that can be told from a status: hangs, and failures that are not clean refusals."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Container
from typing import Any

import httpx

from tests.drills.harness.run import Run

HUNG_SECONDS = 60


class Traffic:
    def __init__(self, run: Run, http: httpx.AsyncClient, hung_seconds: float = HUNG_SECONDS) -> None:
        self.run, self._http, self._hung_seconds = run, http, hung_seconds
        self.may_break = False
        """It is true while the API itself is being killed, when a request may fail without a proper refusal."""
        self.seconds: dict[str, list[float]] = defaultdict(list)
        """How long each request took, by its outcome."""
        self.causes: set[str] = set()
        """What the refusals said."""

    def forget(self) -> None:
        self.seconds, self.causes = defaultdict(list), set()

    async def send(self, method: str, path: str, expected: Container[int], **options: Any) -> httpx.Response | None:
        """Returns a response with an expected status, for the caller to count. Counts any other outcome itself."""
        began = time.monotonic()
        try:
            async with asyncio.timeout(self._hung_seconds):
                response = await self._http.request(method, path, **options)
        except TimeoutError:
            outcome = "hung"
            self.run.require(False, f"{method} {path} had no answer after {self._hung_seconds:g} s")
        except httpx.TransportError as error:
            outcome = "broken"
            self.run.require(self.may_break, f"{method} {path} lost its connection: {error!r}")
        else:
            if response.status_code in expected:
                return response
            outcome = self._failure(response)
        self.seconds[outcome].append(time.monotonic() - began)
        return None

    def count(self, outcome: str, response: httpx.Response) -> None:
        self.seconds[outcome].append(response.elapsed.total_seconds())

    def summary(self) -> str:
        counts = ", ".join(f"{len(times)} {outcome}" for outcome, times in sorted(self.seconds.items()) if times)
        return f"{counts}; slowest {max(max(times, default=0) for times in self.seconds.values()):.1f} s"

    def _failure(self, response: httpx.Response) -> str:
        ours = response.headers.get("content-type") == "application/problem+json"
        cause = response.json()["detail"] if ours else response.text[:200]
        if response.status_code in (429, 503) and "Retry-After" in response.headers:
            self.causes.add(cause)
            return "refused"
        excused = self.may_break and response.is_server_error and not ours
        self.run.require(excused, f"a {response.request.method} got {response.status_code}: {cause}")
        return "broken"
