"""A real Milvus server. It listens on all interfaces, so it gets a network namespace, and one port on 127.0.0.1."""

import socket
import subprocess
from contextlib import contextmanager
from pathlib import Path

from tests.support import install_milvus
from tests.support.components import missing

# With its own process namespace, nothing that it started outlives it.
UNSHARE = ["unshare", "--map-root-user", "--net", "--pid", "--mount-proc", "--fork", "--kill-child"]


class MilvusServer:
    def __init__(self, folder):
        self.folder, self.port, self._process = Path(folder), 0, None

    @property
    def uri(self):
        return f"http://127.0.0.1:{self.port}"

    def start(self):
        """After `stop`, on the same port and with the same data."""
        self.folder.mkdir(parents=True, exist_ok=True)
        script = Path(__file__).with_name("milvus_inside.py")
        with socket.create_server(("127.0.0.1", self.port)) as listener:
            self.port = listener.getsockname()[1]
            self._process = subprocess.Popen(
                [*UNSHARE, install_milvus.PYTHON, "-I", script, self.folder, str(listener.fileno())],
                pass_fds=[listener.fileno()],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
            )
        if b"ready\n" not in self._process.stdout:
            self.stop()
            raise RuntimeError(f"Milvus did not start; see {self.folder / 'logs'}")

    def stop(self):
        if process := self._process:
            self._process = None
            try:
                process.communicate(timeout=20)
            except subprocess.TimeoutExpired:
                process.kill()
                process.communicate()


def why_unavailable():
    """None if a server can be started here."""
    if not install_milvus.DONE.exists():
        return "the Milvus server is not installed; run `python -m tests.support.install_milvus`"
    try:
        subprocess.run([*UNSHARE, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        return "the Milvus server needs a network namespace, and `unshare` cannot make one here"
    return None


@contextmanager
def milvus_server(folder):
    if reason := why_unavailable():
        missing(reason)
    server = MilvusServer(folder)
    try:
        server.start()
        yield server
    finally:
        server.stop()
