"""Sends each request of an `Order` when it is due. It has a process of its own, because Locust patches the sockets.

A request is sent whether or not earlier ones were answered, and its time counts from when it was due. There is only one
sending process, so the report says if it fell behind.
"""

import os
import secrets
import time
from collections import Counter
from pathlib import Path
from typing import Any
from urllib.parse import quote

import gevent
from gevent.pool import Group
from locust import HttpUser, task
from locust.exception import StopUser
from urllib3 import PoolManager

from cascade.results import SearchResult
from loadtests.samples import ORDER_VARIABLE, Order, Request, Sample, routes

# A ramp has found saturation once this share of a step's searches has been refused or degraded.
_SATURATED = 0.1


class Arrivals(HttpUser):  # type: ignore[misc]
    """Locust's users each wait for an answer, and so slow down with the server. This one never waits."""

    pool_manager = PoolManager(maxsize=4096)

    def on_start(self) -> None:
        file = Path(os.environ[ORDER_VARIABLE])
        self.order = Order.model_validate_json(file.read_bytes())
        self.samples = file.with_name("samples.jsonl").open("w", encoding="utf-8", buffering=1)
        self.turned_away: Counter[str] = Counter()
        if key := os.environ.get("COVRAGE_API_KEY", "").strip():
            self.client.headers["Authorization"] = f"Bearer {key}"

    @task  # type: ignore[untyped-decorator]
    def send_all(self) -> None:
        planned = Counter(request.phase for request in self.order.requests)
        under_way, start = Group(), time.perf_counter()
        for request in self.order.requests:
            gevent.sleep(max(start + request.at - time.perf_counter(), 0))
            if self.order.stop_when_saturated and any(n > _SATURATED * planned[p] for p, n in self.turned_away.items()):
                break
            under_way.spawn(self.send, request, start + request.at)
        under_way.join()
        self.samples.close()
        gevent.spawn(self.environment.runner.quit)
        raise StopUser

    def send(self, request: Request, due: float) -> None:
        late = time.perf_counter() - due
        sample = Sample(phase=request.phase, at=request.at, way=request.way, outcome="failed", seconds=0, late=late)
        try:
            with gevent.Timeout(self.order.timeout, TimeoutError(f"no answer within {self.order.timeout:g} s")):
                self.exchange(request, sample, due)
        except Exception as error:
            sample.outcome, sample.error = "failed", f"{type(error).__name__}: {error}"[:300]
        sample.seconds = time.perf_counter() - due
        self.turned_away[request.phase] += sample.outcome != "ok"
        self.samples.write(sample.model_dump_json(exclude={"trace": {"gates", "description"}}) + "\n")

    def exchange(self, request: Request, sample: Sample, due: float) -> None:
        with self.client.request(**_options(request), name=request.way, stream=True, catch_response=True) as response:
            if not response.status_code:
                raise response.error
            if not response.ok:
                # Ray's proxy refuses with a 503 in plain text. Ours is a problem document, and means an outage.
                by_proxy = response.status_code == 503 and "json" not in response.headers.get("content-type", "")
                sample.outcome = "refused" if response.status_code == 429 or by_proxy else "failed"
                sample.error = f"{response.status_code}: {_detail(response)}"[:300]
                return
            body = _last_ranking(response, sample, due) if request.way == "stream" else response.content
            if request.way != "ingest":
                sample.trace = _final(body).trace
                response.request_meta["name"] = f"{request.way} {'+'.join(routes(sample.trace))}"
            sample.outcome = "degraded" if sample.trace and sample.trace.degraded else "ok"
            response.request_meta["response_time"] = 1000 * (time.perf_counter() - due)


def _options(request: Request) -> dict[str, Any]:
    gallery = f"/v1/galleries/{quote(request.gallery, safe='')}"
    video = request.file and request.file.read_bytes()
    if request.way == "ingest":
        # A copy of a video in the gallery would cost no decoding and no model call. Decoders skip a `free` box.
        unique = b"\0\0\0\x18free" + secrets.token_bytes(16)
        return {"method": "PUT", "url": f"{gallery}/videos/{request.video_id}", "data": (video or b"") + unique}
    search = {"method": "POST", "url": f"{gallery}/search"}
    if request.way == "upload":
        return {**search, "data": {"edit": request.edit}, "files": {"video": ("source", video)}}
    accept = "text/event-stream" if request.way == "stream" else "application/json"
    return {**search, "json": request.model_dump(include={"edit", "video_id"}), "headers": {"Accept": accept}}


def _last_ranking(response: Any, sample: Sample, due: float) -> bytes:
    event = data = b""
    for line in response.iter_lines(chunk_size=None):
        field, _, value = line.partition(b": ")
        if field == b"event":
            event = value
        elif field == b"data":
            data, sample.first_seconds = value, sample.first_seconds or time.perf_counter() - due
    if event != b"ranking":
        raise ValueError(f"the stream ended with {data.decode(errors='replace') or 'nothing'}")
    return data


def _final(body: bytes) -> SearchResult:
    result = SearchResult.model_validate_json(body)
    if result.trace.ranking != "final":
        raise ValueError("the answer ended before the final ranking")
    return result


def _detail(response: Any) -> str:
    try:
        return str(response.json()["detail"])
    except (ValueError, KeyError, TypeError):
        return str(response.text)
