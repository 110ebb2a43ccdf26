"""A program written against the first release, which the `upgrade` drill runs with each release's code.

Arguments: the service's URL, a step, and the folder of videos. It prints what the step found, as JSON.
"""

import hashlib
import json
import sys
import time
from pathlib import Path
from typing import Any

from cascade.errors import ConflictError, NotFoundError
from cascade.queries import Query
from serve.client import Client

IMPORTED = "imported"


def fill(client: Client, folder: Path) -> None:
    for number, file in enumerate(sorted((folder / "own").iterdir())):
        client.add(file, f"día/{file.name}", metadata={"number": number, "tags": ["a", "é"], "day": "2026-01-31"})


def begin_import(client: Client, folder: Path) -> str:
    """Starts an import, and returns its id once two videos are in."""
    status = client.start_import([str(folder / IMPORTED)], gallery=IMPORTED)
    while client.import_status(status.id).succeeded < 2:
        time.sleep(0.1)
    return status.id


def imports(client: Client, folder: Path) -> list[dict[str, Any]]:
    return [status.model_dump(include={"id", "state", "total", "succeeded", "failed"}) for status in client.imports()]


def finish_import(client: Client, folder: Path) -> list[str]:
    client.wait_for_import(client.imports()[0].id)
    return [video.id for video in client.videos(gallery=IMPORTED).videos]


def look(client: Client, folder: Path) -> dict[str, Any]:
    """Returns all that can be read of the default gallery."""
    videos, copy = client.videos().videos, folder / "copy"
    seen: dict[str, Any] = {"gallery": client.gallery().model_dump(mode="json")}
    for video in videos:
        client.download(video.id, copy)
        seen[video.id] = client.video(video.id).model_dump(mode="json"), _digest(copy.read_bytes())
        for clip in video.clips:
            frames = client.frames(clip.id, "rerank").images.tobytes()
            seen[f"pictures of {clip.id}"] = _digest(client.thumbnail(clip.id)), _digest(frames)
    queries = {
        "text": Query(edit="something purple", top=50),
        "composed": Query(video_id=videos[0].clips[-1].id, edit="make it yellow", top=50),
        "filtered": Query(edit="red", filter={"number": {"$gte": 1}, "day": "2026-01-31"}, top=50),
    }
    for name, query in queries.items():
        hits = client.search(query).results
        seen[name] = sorted((hit.id, hit.start, hit.end, round(hit.similarity, 4), hit.relevance) for hit in hits)
    return seen


def use(client: Client, folder: Path) -> dict[str, bool]:
    """Calls the methods that the other steps leave out, and says whether each behaved as released."""
    client.check()
    first, second = sorted((folder / IMPORTED).iterdir())[:2]
    client.add(first, "new")
    videos = client.gallery().videos
    held = {
        "a taken id is a conflict": _raises(ConflictError, client.add, second, "new"),
        "an upload is searched": bool(list(client.stream(Query(edit="make it red"), second))[-1].results),
        "the profile is named": client.info().profile == "paper",
        "repair finds every video": client.repair().videos == videos,
        "reindex keeps every video": client.reindex().videos == client.gallery().videos == videos,
    }
    client.remove("new")
    held["a removed video is gone"] = _raises(NotFoundError, client.video, "new")
    cancelled = client.cancel_import(client.start_import([str(folder / IMPORTED)], gallery=IMPORTED).id)
    held["a cancelled import ends"] = client.wait_for_import(cancelled.id).finished
    client.drop(IMPORTED)
    held["a dropped gallery is gone"] = [gallery.name for gallery in client.galleries()] == ["default"]
    return held


def _raises(error: type[Exception], call: Any, *arguments: object) -> bool:
    try:
        call(*arguments)
    except error:
        return True
    return False


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


if __name__ == "__main__":
    url, step, place = sys.argv[1:]
    with Client(url) as connected:
        print(json.dumps(globals()[step](connected, Path(place))))
