"""What the release is given from outside, and compared with: models, real clips and the library's rankings."""

import csv
import itertools
import json
import os
import re
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from cascade.engine import Engine
from cascade.queries import Query
from cascade.results import SearchResult
from cascade.settings import Settings
from tests.drills.harness.run import Stuck
from tests.support.lite import triplets

CLIPS = 20
HUB_PORT = 8400


def _data() -> Path:
    data = Path(os.environ.get("TEST_DATA_DIR", ""))
    if not (data / "triplets.csv").is_file():
        raise Stuck("TEST_DATA_DIR does not name a folder that holds clips and triplets.csv")
    return data


def real_clips() -> tuple[list[Path], list[Query]]:
    """Returns the clips of the first triplets, and every query whose source is among them."""
    data = _data()
    rows = triplets(data / "triplets.csv")
    names = list(dict.fromkeys(row[key] for row in rows for key in ("source", "target")))[:CLIPS]
    queries = [Query(video_id=row["source"], edit=row["edit"], top=CLIPS) for row in rows if row["source"] in names]
    return [data / "clips" / name for name in names], queries


def new_queries(clips: list[Path], asked: list[Query]) -> list[Query]:
    """Pairs the clips with the edits that are not among those asked, so that no cache holds their answers."""
    edits = {row["edit"] for row in triplets(_data() / "triplets.csv")} - {query.edit for query in asked}
    pairs = zip(itertools.cycle(clips), sorted(edits))
    return [Query(video_id=clip.name, edit=edit, top=CLIPS) for clip, edit in pairs]


def write_workload(clips: list[Path], queries: list[Query], folder: Path) -> None:
    """Writes the clips and a queries.csv, as a load test takes them."""
    for clip in clips:
        shutil.copy(clip, folder)
    with (folder / "queries.csv").open("w", encoding="utf-8", newline="") as table:
        csv.writer(table).writerows([("source", "edit"), *((query.video_id, query.edit) for query in queries)])


async def from_the_library(clips: list[Path], queries: list[Query], folder: Path) -> list[SearchResult]:
    async with Engine.open(Settings(profile="cpu", data_dir=folder)) as engine:
        for clip in clips:
            await engine.add(clip, clip.name)
        return [await engine.search(query) for query in queries]


@contextmanager
def hub(model: Path) -> Iterator[None]:
    """Serves a checkpoint as Hugging Face does. `model` is its snapshot in this machine's cache."""
    files = {file.name: file.resolve() for file in model.iterdir()}

    class Hub(BaseHTTPRequestHandler):
        def do_HEAD(self) -> None:
            if not (file := files.get(self.path.rpartition("/")[2])):
                self.send_error(404)
                return
            # The cache names each file after its ETag.
            self._headers(file.stat().st_size, {"X-Repo-Commit": model.name, "ETag": file.name})

        def do_GET(self) -> None:
            if api := re.match(r"/api/models/([^/]+/[^/?]+)(/tree/)?", self.path):
                tree = [{"type": "file", "path": n, "size": f.stat().st_size, "oid": f.name} for n, f in files.items()]
                body = json.dumps(tree if api[2] else {"id": api[1], "sha": model.name}).encode()
                self._headers(len(body), {"Content-Type": "application/json"})
                self.wfile.write(body)
                return
            self.do_HEAD()
            if file := files.get(self.path.rpartition("/")[2]):
                with file.open("rb") as content:
                    self.connection.sendfile(content)

        def _headers(self, size: int, others: dict[str, str]) -> None:
            self.send_response(200)
            for name, value in {"Content-Length": str(size), **others}.items():
                self.send_header(name, value)
            self.end_headers()

        def log_message(self, *_: object) -> None:
            pass

    with ThreadingHTTPServer(("127.0.0.1", HUB_PORT), Hub) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
