"""The two ends of the flow control, joined as Ray joins them. The drill `transfers` has them on Ray itself."""

import asyncio

import pytest

from serve.calls.backpressure import WINDOW_BYTES, ProxyEnd, ReplicaEnd

PIECE = bytes(1 << 20)
PIECES = 5 * WINDOW_BYTES // len(PIECE)
SCOPE = {"type": "http", "path": "/v1/galleries/g/media", "headers": []}


def through_ray(app, idle_seconds=60):
    """Takes all that either side gives, at once."""

    async def carry(receive, send):
        while True:
            await send(await receive())

    async def ray(scope, receive, send):
        inward, outward = asyncio.Queue(), asyncio.Queue()
        carriers = [asyncio.create_task(carry(*ends)) for ends in ((receive, inward.put), (outward.get, send))]
        try:
            await ReplicaEnd(app, idle_seconds)(scope, inward.get, outward.put)
        finally:
            for carrier in carriers:
                carrier.cancel()

    return ProxyEnd(ray)


async def never(*_):
    await asyncio.Event().wait()


async def test_an_upload_stays_one_window_ahead_of_a_slow_reader():
    sent, leads = 0, []

    async def client():
        nonlocal sent
        sent += 1
        return {"type": "http.request", "body": PIECE} if sent <= PIECES else await never()

    async def app(scope, receive, send):
        for taken in range(PIECES):
            await asyncio.sleep(0.001)
            leads.append(sent - taken)
            assert (await receive())["body"] == PIECE

    await through_ray(app)(SCOPE, client, never)
    assert max(leads) == WINDOW_BYTES // len(PIECE) + 1


async def test_a_client_that_stops_reading_gets_one_window_and_then_loses_its_place():
    sent = 0

    async def app(scope, receive, send):
        nonlocal sent
        for _ in range(PIECES):
            await send({"type": "http.response.body", "body": PIECE})
            sent += len(PIECE)

    with pytest.raises(TimeoutError):
        await through_ray(app, idle_seconds=0.05)(SCOPE, never, never)
    assert sent == WINDOW_BYTES


@pytest.mark.parametrize("proxy_dies", [False, True])
async def test_the_end_of_a_connection_reaches_the_app(proxy_dies):
    heard = []

    async def client():
        if proxy_dies:
            raise ConnectionError
        return {"type": "http.disconnect"}

    async def app(scope, receive, send):
        heard.extend([await receive(), await receive()])

    await asyncio.wait_for(through_ray(app)(SCOPE, client, never), 60)
    assert heard == [{"type": "http.disconnect"}] * 2
