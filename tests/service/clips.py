"""Small clips of two colours, and requests about them."""

import json
from itertools import combinations

import numpy as np

from tests.support.roles import COLOURS
from tests.support.videos import write_video

PAIRS = list(combinations(COLOURS, 2))


def write_clip(folder, first, second):
    """Two thirds of the picture have the first colour."""
    image = np.empty((64, 96, 3), np.uint8)
    image[:, :64], image[:, 64:] = COLOURS[first], COLOURS[second]
    return write_video(folder / f"{first}-{second}.mp4", [image] * 8)


def put(http, path, gallery="default"):
    response = http.put(f"/v1/galleries/{gallery}/videos/{path.name}", content=path.read_bytes())
    assert response.is_success, response.text
    return response.json()


def search(http, gallery="default", *, video=None, headers=None, **fields):
    body = {"data": fields, "files": {"video": video.read_bytes()}} if video else {"json": fields}
    return http.post(f"/v1/galleries/{gallery}/search", headers=headers, **body)


def found(response):
    assert response.status_code == 200, response.text
    return response.json()


def rankings(lines):
    return (json.loads(line.removeprefix("data: ")) for line in lines if line.startswith("data: "))


def outcome(result):
    """All that does not depend on timing or on work done ahead of need."""
    trace = {key: value for key, value in result["trace"].items() if key not in ("seconds", "breakdown", "calls")}
    return {"results": result["results"], "trace": trace}


def log_entries(text):
    return [json.loads(line) for line in text.splitlines() if line.startswith('{"time"') and line.endswith("}")]
