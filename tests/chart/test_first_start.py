"""A replica's first load while the hub is away. The pods drill shows the rest, on Ray."""

import http.server
import threading

import pytest
from huggingface_hub import constants
from tenacity import wait_none

from cascade.errors import ModelError, TransientModelError
from cascade.models.lite.weights import model_file
from serve.local.claims import free_port


@pytest.mark.parametrize(("status", "passing"), [(None, True), (503, True), (429, True), (404, False), (401, False)])
def test_a_hub_that_is_away_is_told_from_one_that_refuses(status, passing, monkeypatch, tmp_path):
    class Hub(http.server.BaseHTTPRequestHandler):
        def do_HEAD(self):
            self.send_error(status)

    with http.server.HTTPServer(("127.0.0.1", 0), Hub) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port if status else free_port('127.0.0.1', 0)}"
        template = address + "/{repo_id}/resolve/{revision}/{filename}"
        monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path))
        # The hub's client has retries of its own.
        monkeypatch.setattr("time.sleep", lambda _: None)
        with pytest.raises(ModelError, match="could not be downloaded") as raised:
            model_file("some/model", "config.json")
        server.shutdown()
    assert isinstance(raised.value, TransientModelError) == passing


async def test_only_a_passing_fault_is_waited_out():
    from serve.deployments.models import _load_patiently

    faults = [TransientModelError("away")] * 5

    async def load(settings, loader):
        if faults:
            raise faults.pop()
        return "loaded"

    at_once = _load_patiently.retry_with(wait=wait_none())
    assert await at_once(load, None, None) == "loaded"
    faults.append(ModelError("gated"))
    with pytest.raises(ModelError, match="gated"):
        await at_once(load, None, None)
