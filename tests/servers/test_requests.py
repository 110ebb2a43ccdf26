"""Retries, the bound, cancelling and the key."""

import asyncio
import logging
import socket
import time
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime

import pytest
from starlette.responses import HTMLResponse, JSONResponse, RedirectResponse

from cascade.errors import ModelError
from tests.servers.conftest import clip
from tests.support.model_server import error
from tests.support.waiting import eventually

KEY = "sk-secret-0123456789"
PASSING = {
    **{str(status): error(status, "later") for status in (408, 429, 500, 502, 503, 504, 524, 529)},
    "402 with a time": error(402, "other calls hold your credit", {"Retry-After": "0"}),
    "in a 200": error(200, "provider down", code=502),
    "in a choice": JSONResponse(
        {"choices": [{"error": {"code": 429, "message": "slow"}, "message": {"content": "A"}}]}
    ),
}
LASTING = {
    **{f"{status}: never": error(status, "never") for status in (400, 402, 403, 501)},
    r"401: check remote\.generator\.key": JSONResponse({"error": "Unauthorized"}, 401),
    r"not pulled; check remote\.generator\.url and": error(404, "not pulled"),
    "500: image input is not supported": error(500, "image input is not supported", type="server_error"),
    "402: no credit": error(200, "no credit", code=402),
    "not a model's JSON": HTMLResponse("<h1>Sign in</h1>"),
    "without a message": JSONResponse({"choices": []}),
    "redirect": RedirectResponse("/v1/embeddings"),
    "a wait of 3600 s": error(429, "quota", {"Retry-After": "3600"}),
}


def describe(model):
    return model.describe(clip("red"), "in blue")


@pytest.mark.parametrize("answer", PASSING.values(), ids=PASSING)
async def test_what_may_pass_is_tried_again_but_not_for_ever(server, load, answer):
    model = await load("generator")
    server.next = [answer] * 2
    assert await describe(model) == "A clip, in blue"
    server.next = [answer] * 3
    with pytest.raises(ModelError, match="the generator's server answered"):
        await describe(model)
    assert len(server.bodies) == 6


@pytest.mark.parametrize(("said", "answer"), LASTING.items())
async def test_what_would_not_pass_is_tried_once(server, load, said, answer):
    server.next = [answer]
    with pytest.raises(ModelError, match=said):
        await describe(await load("generator"))
    assert len(server.bodies) == 1


@pytest.mark.parametrize("as_date", [False, True])
async def test_retry_after_is_waited_out(server, load, as_date):
    model, then = await load("generator"), (datetime.now(UTC) + timedelta(seconds=1.3)).replace(microsecond=0)
    due = then.timestamp() if as_date else time.time() + 1
    server.next = [error(429, "slow down", {"Retry-After": format_datetime(then, usegmt=True) if as_date else "1"})]
    await describe(model)
    assert time.time() >= due - 0.01


async def test_a_server_that_is_away_or_silent_is_named(server, load):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        with pytest.raises(ModelError, match="generator's server cannot be reached"):
            await describe(await load("generator", url=f"http://127.0.0.1:{unheard.getsockname()[1]}"))
    server.going.clear()
    with pytest.raises(ModelError, match=r"no answer within 0\.1 s"):
        await describe(await load("generator", {"count": 0, "call_seconds": 0.1}, api="chat"))
    await eventually(lambda: not server.open)


async def test_requests_are_bounded_and_end_with_their_caller(server, load):
    model, page = await load("reranker", concurrency=3), [clip("red")] * 10
    server.going.clear()
    scoring = asyncio.create_task(model.score("red", None, page))
    await eventually(lambda: server.open >= 3)
    scoring.cancel()
    await eventually(lambda: server.abandoned == 3)
    server.going.set()
    assert len(await model.score("red", None, page)) == 10
    assert (server.most_open, len(server.bodies)) == (3, 13)


async def test_the_key_goes_in_the_header_and_nowhere_else(server, load, caplog):
    caplog.set_level(logging.DEBUG)
    model = await load("generator", key=f" {KEY}\n")
    for answer in (error(401, f"Incorrect key {KEY[:12]}***"), error(400, f"{'7, ' * 9000} Bearer {KEY} is odd")):
        server.next = [answer]
        with pytest.raises(ModelError) as raised:
            await describe(model)
        assert len(str(raised.value)) < 400
        assert KEY[:12] not in f"{raised.value} {vars(raised.value)} {caplog.text} {server.bodies}"
    assert server.headers[0]["authorization"] == f"Bearer {KEY}"
