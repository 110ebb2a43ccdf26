"""What the release is given from outside, and compared with: models, real clips and the library's rankings."""

import hashlib
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from huggingface_hub import try_to_load_from_cache

from cascade.engine import Engine
from cascade.queries import Query
from cascade.results import SearchResult
from cascade.settings import Settings
from tests.drills.harness.run import Stuck
from tests.support.lite import triplets

CLIPS = 20
HUB_PORT = 8400


def real_clips() -> tuple[list[Path], list[Query]]:
    """Returns the clips of the first triplets, and every query whose source is among them."""
    data = Path(os.environ.get("TEST_DATA_DIR", ""))
    if not (data / "triplets.csv").is_file():
        raise Stuck("TEST_DATA_DIR does not name a folder that holds clips and triplets.csv")
    rows = triplets(data / "triplets.csv")
    names = list(dict.fromkeys(row[key] for row in rows for key in ("source", "target")))[:CLIPS]
    queries = [Query(video_id=row["source"], edit=row["edit"], top=CLIPS) for row in rows if row["source"] in names]
    return [data / "clips" / name for name in names], queries


async def from_the_library(clips: list[Path], queries: list[Query], folder: Path) -> list[SearchResult]:
    async with Engine.open(Settings(profile="lite", data_dir=folder)) as engine:
        for clip in clips:
            await engine.add(clip, clip.name)
        return [await engine.search(query) for query in queries]


class _Hub(BaseHTTPRequestHandler):
    def do_HEAD(self) -> bytes:
        model, _, name = self.path[1:].partition("/resolve/main/")
        if not name or not isinstance(cached := try_to_load_from_cache(model, name), str):
            self.send_error(404)
            return b""
        content = Path(cached).read_bytes()
        self.send_response(200)
        self.send_header("X-Repo-Commit", Path(cached).parent.name)
        self.send_header("ETag", hashlib.sha256(content).hexdigest())
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        return content

    def do_GET(self) -> None:
        self.wfile.write(self.do_HEAD())

    def log_message(self, *_: object) -> None:
        pass


@contextmanager
def hub() -> Iterator[None]:
    """Serves this machine's cache of models as Hugging Face does."""
    with ThreadingHTTPServer(("127.0.0.1", HUB_PORT), _Hub) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
