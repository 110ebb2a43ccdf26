import base64
import io
from types import SimpleNamespace

import av
import httpx
import numpy as np
import pytest
from PIL import Image

from covrage.blocking import Client
from tests.api.sites import problem
from tests.support.videos import CONFORMANCE

MEDIA = "/v1/galleries/default/media?id=red.mp4"


@pytest.mark.parametrize(
    ("asked", "part"),
    [
        ("0-0", slice(0, 1)),
        ("10-19", slice(10, 20)),
        ("100-", slice(100, None)),
        ("-30", slice(-30, None)),
        ("-9999999", slice(None)),
        ("5-9999999", slice(5, None)),
    ],
)
def test_ranges(http, asked, part):
    whole = http.get(MEDIA).content
    start, end, _ = part.indices(len(whole))
    answer = http.get(MEDIA, headers={"Range": f"bytes={asked}"})
    assert (answer.status_code, answer.content) == (206, whole[part])
    assert answer.headers["content-range"] == f"bytes {start}-{end - 1}/{len(whole)}"


@pytest.mark.parametrize(
    "headers",
    [{"Range": asked} for asked in ("bytes=9-3", "bytes=0-1,4-5", "bytes=-", "lines=1-2")]
    + [{"Range": "bytes=0-1", "If-Range": '"older"'}],
)
def test_any_other_range_gets_the_whole(http, headers):
    answer = http.get(MEDIA, headers=headers)
    assert (answer.status_code, len(answer.content)) == (200, int(http.head(MEDIA).headers["content-length"]))


def test_a_range_past_the_end(http):
    size = len(http.get(MEDIA).content)
    for asked in (f"{size}-", "-0"):
        answer = http.get(MEDIA, headers={"Range": f"bytes={asked}"})
        problem(answer, 416)
        assert answer.headers["content-range"] == f"bytes */{size}"


@pytest.mark.parametrize("path", [MEDIA, "/v1/galleries/default/thumbnail?id=red.mp4"])
def test_a_cached_copy_is_good_only_for_its_own_video(http, path):
    cached = {"If-None-Match": http.get(path).headers["etag"]}
    assert http.get(path, headers=cached).status_code == 304
    assert http.get(path.replace("red", "blue"), headers=cached).status_code == 200


def test_an_upload_is_kept_and_also_offered_in_a_codec_that_browsers_play(client, http, gallery, tmp_path):
    client.add(CONFORMANCE / "ten-bit.mkv", "page.html", gallery=gallery)
    client.download("page.html", tmp_path / "original", gallery=gallery)
    assert (tmp_path / "original").read_bytes() == (CONFORMANCE / "ten-bit.mkv").read_bytes()
    answer = http.get(f"/v1/galleries/{gallery}/media?id=page.html")
    assert answer.headers["content-type"] == "video/mp4"
    with av.open(io.BytesIO(answer.content)) as played:
        assert (played.streams.video[0].name, played.streams.video[0].pix_fmt) == ("h264", "yuv420p")


class Serving:
    """A backend whose every video is zeros of one type."""

    def __init__(self, content_type, size=10):
        self.content_type, self.size = content_type, size

    async def media(self, video_id, *, gallery, playable):
        async def read(start, end):
            yield bytes(end - start)

        return SimpleNamespace(size=self.size, content_type=self.content_type, etag="tag", read=read)


@pytest.mark.parametrize("content_type", ["text/html", "image/svg+xml"])
def test_nothing_stored_is_served_as_something_a_browser_runs(host, content_type):
    with host.serve(Serving(content_type)) as url:
        headers = httpx.get(url + MEDIA, trust_env=False).headers
    assert (headers["content-type"], headers["content-disposition"]) == ("application/octet-stream", "attachment")
    assert headers["x-content-type-options"] == "nosniff"
    assert "sandbox" in headers["content-security-policy"]


def test_a_browser_gets_a_long_video_in_pieces_and_a_resumed_download_gets_the_rest(host):
    with host.serve(Serving("video/mp4", 9 << 20)) as url, httpx.Client(base_url=url, trust_env=False) as http:
        played = http.get(MEDIA, headers={"Range": "bytes=0-", "User-Agent": "Mozilla/5.0"})
        resumed = http.get(MEDIA, headers={"Range": "bytes=1-"})
    assert played.headers["content-range"] == f"bytes 0-{(8 << 20) - 1}/{9 << 20}"
    assert len(resumed.content) == (9 << 20) - 1


@pytest.mark.parametrize(("versions", "reads"), [(b"aaa", 3), (b"ab", 2)])
def test_a_download_goes_by_ranges_and_never_mixes_two_versions(host, tmp_path, versions, reads):
    size, waiting, asked = 33 << 20, list(versions), []

    class Changing:
        async def media(self, video_id, *, gallery, playable):
            letter = bytes([waiting.pop(0)])

            async def read(start, end):
                asked.append(start)
                yield letter * (end - start)

            return SimpleNamespace(size=size, content_type="video/mp4", etag=letter.decode(), read=read)

    with host.serve(Changing()) as url, Client(url) as client:
        client.download("a", tmp_path / "a")
    data = (tmp_path / "a").read_bytes()
    assert (len(data), data.count(versions[-1:]), len(asked)) == (size, size, reads)


@pytest.mark.parametrize("stage", ["embed", "verify"])
def test_frames_are_those_that_the_stage_sees(host, client, http, stage):
    expected, frames = host.call(host.engine.frames, "blue.mp4", stage), client.frames("blue.mp4", stage)
    assert (frames.times, frames.duration) == (expected.times, expected.duration)
    assert np.array_equal(frames.images, expected.images)
    first = http.get(f"/v1/galleries/default/frames?id=blue.mp4&stage={stage}").json()["frames"][0]["image"]
    picture = Image.open(io.BytesIO(base64.b64decode(first.removeprefix("data:image/jpeg;base64,"))))
    assert np.abs(np.asarray(picture).astype(int) - expected.images[0]).mean() < 5
