"""The `interrupts` drill does this to every command, at seeded moments."""

import os
import signal
import socket
import subprocess
import sys

import pytest

from tests.support.cli import COMMAND
from tests.support.videos import CONFORMANCE

AT_IMPORT = """
import signal, sys
from serve.cli.main import main

class Interrupting:
    def find_spec(self, name, *_):
        if name == sys.argv[1]:
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt as interrupt:
                {ending}

sys.meta_path.insert(0, Interrupting())
main()
"""


@pytest.mark.parametrize(
    ("module", "ending"),
    [("typer", "raise"), ("serve.cli.evaluation.tune", "raise ImportError('failed') from interrupt")],
)
def test_during_the_first_imports(module, ending):
    done = subprocess.run([sys.executable, "-c", AT_IMPORT.format(ending=ending), module], capture_output=True)
    assert (done.returncode, done.stderr) == (130, b"")


def test_during_a_download_that_never_ends(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as hub:
        hub.settimeout(120)
        env = {
            **{name: value for name, value in os.environ.items() if not name.startswith("HF_")},
            "HF_HUB_DISABLE_TELEMETRY": "1",
            "HF_ENDPOINT": f"http://127.0.0.1:{hub.getsockname()[1]}",
            "HF_HUB_ETAG_TIMEOUT": "600",
            "HF_HOME": str(tmp_path / "cache"),
            "COVRAGE_DATA_DIR": str(tmp_path / "data"),
            "no_proxy": "127.0.0.1",
        }
        command = [COMMAND, "index", CONFORMANCE / "plain.mp4"]
        with subprocess.Popen(command, env=env, stderr=subprocess.PIPE, text=True) as process:
            try:
                with hub.accept()[0]:
                    process.send_signal(signal.SIGINT)
                    messages = process.communicate(timeout=120)[1]
            finally:
                process.kill()
    assert process.returncode == 130 and "Traceback" not in messages, messages
