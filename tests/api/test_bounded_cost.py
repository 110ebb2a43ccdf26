"""Every field of every route gets inputs of each shape, from the largest that can be sent to one that is allowed."""

import json
import random
import re
from urllib.parse import quote, urlencode

import httpx
import pytest

from cascade.files.sidecar_files import Sidecars
from cascade.format.origins import Lookup
from cascade.queries import ID_LISTS
from cascade.transcripts import Transcript
from covrage.export.messages import TimelineRequest
from covrage.messages import (
    CopyRequest,
    ImportRequest,
    ImportSource,
    LinkRequest,
    SearchesRequest,
    SearchRequest,
    VideoPatch,
)
from tests.api.sites import problem
from tests.api.work_meter import WorkMeter
from tests.support.api import api_host

KEY = "write-key-0123456789"
URL_BYTES, BODY_BYTES = 58_000, 1_000_000
LONGEST_STEP, TOTAL = 30_000, 2_000_000
REFUSALS = (413, 414, 422, 431)
ROUTE = "/v1/galleries/default"


def text(size, rng):
    return rng.choice(["a", "a b,", "#t=1,", "../", "a;'"]).ljust(5, "x") * (size // 5)


# Each shape gives a value of at most about this many bytes.
CONDITIONS = {
    "a long key": lambda size, rng: {text(size, rng): 1},
    "a long value": lambda size, rng: {"a": text(size, rng)},
    "many keys": lambda size, rng: {f"{number:x}": 1 for number in range(size // 10)},
    "many values": lambda size, rng: {"a": {"$in": list(range(size // 7))}},
    "a long key with many values": lambda size, rng: {text(size // 2, rng): {"$in": list(range(size // 14))}},
    "a long key with many keys": lambda size, rng: {text(size // 2, rng): dict.fromkeys(range(size // 20), 1)},
    "many branches": lambda size, rng: {"$or": [{"a": {"$gt": number}} for number in range(size // 22)]},
    "deep lists": lambda size, rng: {"a": [json.loads("[" * 30 + "]" * 30)] * (size // 61)},
}
SCALARS = {"text": text, "digits": lambda size, rng: "9" * size}
LISTS = {
    "one long item": lambda size, rng: [text(size, rng)],
    "many items": lambda size, rng: [f"{number:x}" for number in range(size // 8)],
    "many long items": lambda size, rng: [f"{number:01000}" for number in range(size // 1003)],
    "wrong items": lambda size, rng: [1] * (size // 8),
}
BODIES = {
    ("POST", f"{ROUTE}/search"): (SearchRequest, {"edit": "red"}),
    ("POST", f"{ROUTE}/searches"): (SearchesRequest, {}),
    ("POST", f"{ROUTE}/matches"): (SearchRequest, {"edit": "red", "min_similarity": 0}),
    ("PATCH", f"{ROUTE}/videos/patched"): (VideoPatch, {"metadata": {}}),
    ("POST", f"{ROUTE}/links"): (LinkRequest, {"ids": ["red"]}),
    ("POST", f"{ROUTE}/origins"): (Lookup, {}),
    ("POST", f"{ROUTE}/copies"): (CopyRequest, {"id": "copy", "sha256": "0" * 64}),
    ("POST", f"{ROUTE}/imports"): (ImportRequest, {"sources": ["/absent"]}),
    ("PUT", f"{ROUTE}/transcripts/patched"): (Transcript, {"cues": [{"start": 0, "end": 1, "text": "red"}]}),
    ("POST", f"{ROUTE}/sidecars"): (Sidecars, {"id": "patched", "files": []}),
    ("POST", "/v1/timelines"): (TimelineRequest, {"picks": [{"id": "red"}]}),
}


def shapes_of(field):
    if field in ("filter", "metadata"):
        return CONDITIONS
    return LISTS if field in ("ids", "queries", "sources", "cues", "files", "picks", *ID_LISTS) else SCALARS


class Caller:
    def __init__(self, http, meter):
        self.http, self.meter, self.rng = http, meter, random.Random(0)

    def send(self, what, **request):
        self.meter.reset()
        answer = self.http.request(**request)
        assert answer.status_code < 500, (what, answer.text[:300])
        # The framework decodes a URL's escapes on the event loop, one by one.
        longest = LONGEST_STEP + 4 * request["url"].count("%")
        assert self.meter.longest_step < longest and self.meter.total < TOTAL, (what, vars(self.meter))
        return answer

    def shrink(self, what, shapes, largest, request_with):
        """Sends each shape, smaller each time, until it is no longer refused or no longer large."""
        for name, shape in shapes.items():
            size = largest
            while size > 500:
                answer = self.send((what, name, size), **request_with(shape(size, self.rng)))
                if answer.status_code not in REFUSALS:
                    break
                assert len(answer.content) < 3000, (what, name, size, answer.text[:300])
                size //= 16 if shapes is SCALARS else 4


@pytest.fixture(scope="module")
def caller(tmp_path_factory, clips):
    meter = WorkMeter()
    with api_host(tmp_path_factory.mktemp("data")) as host, host.serve(api={"write_keys": [KEY]}) as url:
        for name in ("red", "patched"):
            host.call(host.engine.add, clips["red"], name, metadata={"a": 1}, copy=True)
        with httpx.Client(
            base_url=url, headers={"Authorization": f"Bearer {KEY}"}, timeout=120, trust_env=False
        ) as http:
            # The first call of each kind imports modules and fills caches.
            http.get(f"{ROUTE}/videos?filter=%7B%22a%22:2%7D&x=1")
            http.post(f"{ROUTE}/search", json={"edit": "red", "filter": {"b": 1}})
            host.call(meter.attach)
            yield Caller(http, meter)


def test_every_parameter_of_every_route(caller):
    paths = caller.http.get("/openapi.json").json()["paths"]
    operations = [(method, path, it) for path in paths for method, it in paths[path].items()]
    # The other two bodies are files: a video, and subtitles.
    assert sum("requestBody" in it for *_, it in operations) == len(BODIES) + 2, "BODIES lacks a route"
    for method, path, operation in operations:
        for parameter in operation.get("parameters", ()):
            name, place = parameter["name"], parameter["in"]

            def request_with(value, method=method, path=path, name=name, place=place):
                value = value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
                given = {"gallery": "default" if method == "get" else "absent", "id": "red"}
                given |= {name: quote(value, safe="")} if place == "path" else {}
                query = {"id": "red"} | ({name: value} if place == "query" else {})
                url = f"{path.format(**given)}?{urlencode(query)}"[:URL_BYTES]
                return {"method": method, "url": url, "headers": {name: value.strip()} if place == "header" else {}}

            caller.shrink((method, path, name), shapes_of(name), URL_BYTES // 3, request_with)


@pytest.mark.parametrize(("method", "url"), BODIES)
def test_every_field_of_every_body(caller, method, url):
    model, usual = BODIES[method, url]
    request = {"method": method, "url": url}
    for field in model.model_fields:
        caller.shrink(field, shapes_of(field), BODY_BYTES, lambda it, at=field: request | {"json": usual | {at: it}})
    unknown = {name: CONDITIONS[name] for name in ("a long key", "many keys")}
    caller.shrink("unknown keys", unknown, BODY_BYTES, lambda value: request | {"json": usual | value})
    for field in ImportSource.model_fields if model is ImportRequest else ():
        caller.shrink(
            field,
            shapes_of(field),
            BODY_BYTES,
            lambda value, at=field: request | {"json": {"sources": [{"url": "/absent", at: value}]}},
        )


def test_forms_and_headers(caller, clips):
    def form(method, url, field):
        video = {"video": clips["red"].read_bytes()}
        return lambda value: {"method": method, "url": url, "files": video, "data": {field: json.dumps(value)}}

    wide = {name: CONDITIONS[name] for name in ("many keys", "a long key with many values")}
    caller.shrink("metadata", wide, BODY_BYTES // 2, form("PUT", f"{ROUTE}/videos/put", "metadata"))
    caller.shrink("filter", wide, BODY_BYTES // 2, form("POST", f"{ROUTE}/search", "filter"))
    multipart = {
        "method": "PUT",
        "url": f"{ROUTE}/videos/a",
        "headers": {"Content-Type": "multipart/form-data; boundary=b"},
    }
    empty_parts = caller.send("empty parts", **multipart, content=b"--b\r\n\r\n\r\n" * 100_000)
    assert "no Content-Disposition" in problem(empty_parts, 422)
    for name in ("Cookie", "Content-Type", "Range", "Referer", "If-None-Match", "Accept", "X-Request-ID"):
        for value in ('a="' + "\\" * 50_000 + '"', "a;" * 25_000, ", " * 25_000 + "a"):
            for method, url in (("GET", f"{ROUTE}/thumbnail?id=red"), ("POST", f"{ROUTE}/search")):
                caller.send(name, method=method, url=url, headers={name: value})
    names = "&".join(f"{caller.rng.getrandbits(24):x}=1" for _ in range(99))
    assert caller.send("unknown parameters", method="GET", url=f"{ROUTE}/videos?{names}").status_code == 200


@pytest.mark.parametrize(
    ("request_", "status", "limit"),
    [
        ({"json": {"metadata": {"k" * 40_000: [1] * 20_000}}}, 422, "limits.metadata_bytes"),
        ({"json": {"metadata": {"k" * 1000: {"k" * 24: 1}}}}, 422, "1,024 characters"),
        ({"json": {"metadata": {"a": [1] * 140_000}}}, 422, "131,072 values"),
        ({"params": {"v": "a" * 60_000}}, 414, "60,000 bytes"),
        ({"params": dict.fromkeys(map(str, range(101)), "")}, 414, "100 parameters"),
        ({"headers": {"X-Note": "a" * 60_000}}, 431, "60,000 bytes"),
        ({"headers": {"Content-Type": "a" * 1025}}, 422, "1,024 characters"),
    ],
)
def test_a_refusal_names_its_limit(caller, request_, status, limit):
    answer = caller.send(limit, method="PATCH", url=f"{ROUTE}/videos/patched", **request_)
    assert re.search(f"limit.*{limit}|{limit}.*limit", problem(answer, status))
