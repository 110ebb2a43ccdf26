"""Runs Locust on an order."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

from cascade.errors import CovrageError, SettingsError
from loadtests.samples import ORDER_VARIABLE, Order, Sample


def require_locust() -> None:
    if find_spec("locust") is None:
        raise SettingsError("load tests need Locust: pip install -e '.[loadtests]'")


def send(order: Order, host: str, folder: Path, api_key: str | None = None) -> list[Sample]:
    """Leaves the order, the samples and Locust's own statistics in `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "order.json").write_text(order.model_dump_json(), "utf-8")
    samples = folder / "samples.jsonl"
    samples.write_text("")
    here = Path(__file__).parent
    environment = {name: value for name, value in os.environ.items() if not name.startswith("LOCUST_")} | {
        ORDER_VARIABLE: str((folder / "order.json").absolute()),
        "COVRAGE_API_KEY": api_key or "",
        "PYTHONPATH": os.pathsep.join(filter(None, (str(here.parent), os.environ.get("PYTHONPATH")))),
    }
    command = [sys.executable, "-m", "locust", "-f", str(here / "locustfile.py"), "--host", host.rstrip("/")]
    command += ["--headless", "--users", "1", "--only-summary", "--csv", "locust", "--exit-code-on-error", "0"]
    with (folder / "locust.log").open("w") as log:
        done = subprocess.run(command, cwd=folder, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
    noted = [Sample.model_validate_json(line) for line in samples.read_bytes().splitlines()]
    if done.returncode or not noted or (len(noted) < len(order.requests) and not order.stop_when_saturated):
        raise CovrageError(f"Locust stopped after {len(noted)} requests; {folder / 'locust.log'} says why")
    return sorted(noted, key=lambda sample: sample.at)
