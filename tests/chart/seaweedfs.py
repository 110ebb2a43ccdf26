"""The chart's bundled S3 server, from its rendered container, with only its addresses and folder replaced."""

import os
import subprocess
from contextlib import contextmanager

import httpx

from serve.local.claims import free_port
from tests.chart.pods import environment
from tests.support.install_tools import tool
from tests.support.waiting import until


@contextmanager
def seaweedfs(rendered, folder, s3_port=None):
    """Yields the endpoint, once the container's start-up and readiness probes have passed."""
    (container,) = rendered.one("StatefulSet", "s3")["spec"]["template"]["spec"]["containers"]
    listeners = [f"{part}.port{kind}" for part in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")]
    ports = {}
    for listener in listeners:
        ports[listener] = until(lambda: (port := free_port("127.0.0.1", 0)) not in ports.values() and port)
    ports["s3.port"] = s3_port or ports["s3.port"]
    arguments = [
        argument.replace("0.0.0.0", "127.0.0.1").replace("/data", str(folder)) for argument in container["args"]
    ]
    arguments += [f"-{listener}={port}" for listener, port in ports.items()]
    probe = [word.replace(":8888", f":{ports['filer.port']}") for word in container["startupProbe"]["exec"]["command"]]
    endpoint = f"http://127.0.0.1:{ports['s3.port']}"

    def started():
        assert server.poll() is None, (folder / "log").read_text()
        try:
            ready = httpx.get(endpoint + container["readinessProbe"]["httpGet"]["path"], trust_env=False).is_success
        except httpx.TransportError:
            return False
        return ready and not subprocess.run(probe, capture_output=True, env={"PATH": os.environ["PATH"]}).returncode

    command = [tool("weed"), *container["command"][1:], *arguments]
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(command, env=environment(container, rendered), cwd=folder, stdout=log, stderr=log) as server,
    ):
        try:
            until(started, what="SeaweedFS")
            yield endpoint
        finally:
            server.terminate()
