import os
import shutil
import socket
import struct
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from cascade.errors import InputError, LimitError, VideoError
from cascade.video import LimitNames
from tests.support.videos import CONFORMANCE, numbered, write_video
from tests.video.looking import assert_true_times, look, numbers, sample_of

PLAIN = CONFORMANCE / "plain.mp4"
PLAYLISTS = {
    "hls": "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:0\n#EXTINF:2,\n{}\n#EXT-X-ENDLIST\n",
    "concat": "ffconcat version 1.0\nfile '{}'\n",
    "dash": '<?xml version="1.0"?><MPD profiles="urn:mpeg:dash:profile:isoff-on-demand:2011" type="static"><Period>'
    '<AdaptationSet mimeType="video/mp4"><Representation id="1"><BaseURL>{}</BaseURL></Representation>'
    "</AdaptationSet></Period></MPD>",
}


@pytest.mark.parametrize("name", ["list.mp4", "list.m3u8"])
@pytest.mark.parametrize("kind", PLAYLISTS)
async def test_a_playlist_opens_nothing(decoder, tmp_path, kind, name):
    # Opening a FIFO to read waits for a writer, so a decoder that touched it would hang instead of refusing.
    os.mkfifo(tmp_path / "trap.ts")
    write_video(tmp_path / "real.ts", 3)
    with socket.create_server(("127.0.0.1", 0)) as server:
        for target in ("real.ts", "trap.ts", tmp_path / "trap.ts", f"http://127.0.0.1:{server.getsockname()[1]}/a.ts"):
            (tmp_path / name).write_text(PLAYLISTS[kind].format(target))
            with pytest.raises(VideoError, match="not a video: it is a playlist"):
                await decoder.scan(tmp_path / name)
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


@pytest.mark.parametrize(
    "name", ["100%d.png", "a:b.png", "concat:a|b", "pipe:0", "-", "*.jpg", "wrong.mp3", os.fsdecode(b"\xe9t\xe9.png")]
)
async def test_a_name_is_only_a_name(decoder, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(numbered(5)).save(tmp_path / name, "PNG")
    assert numbers(await look(decoder, name)) == [5]
    await decoder.playable(name, f"{name}.mp4")
    assert numbers(await look(decoder, f"{name}.mp4")) == [5]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (os.mkfifo, "not a regular file"),
        (os.mkdir, "folder"),
        (lambda path: path.touch(), "empty"),
        (lambda path: None, "No such file"),
        (lambda path: path.symlink_to(path), "cannot open"),
        (lambda path: path.write_bytes(bytes(100_000)), "not a video"),
        (lambda path: path.write_text("1\n00:00:01,000 --> 00:00:02,000\nHello\n"), "not a video"),
        (lambda path: path.write_bytes(PLAIN.read_bytes()[:20]), "incomplete or damaged"),
        (lambda path: path.write_bytes(b"\x1a\x45\xdf\xa3\x9f\x42\x86"), "incomplete or damaged"),
        (lambda path: path.write_bytes(PLAIN.read_bytes().replace(b"avc1", b"zzzz")), "codec is unknown"),
    ],
)
async def test_what_is_not_a_video(decoder, tmp_path, make, cause):
    make(tmp_path / "a.mp4")
    with pytest.raises(VideoError, match=cause):
        await decoder.scan(tmp_path / "a.mp4")


async def test_tags_in_another_encoding(decoder, tmp_path):
    path = write_video(tmp_path / "a.mkv", 3, configure=lambda stream: stream.metadata.update(title="XXXX"))
    path.write_bytes(path.read_bytes().replace(b"XXXX", b"\xe9t\xe9\xff"))
    assert numbers(await look(decoder, path)) == [0, 1, 2]


@pytest.mark.parametrize(
    ("name", "options"), [("a.mp4", {"movflags": "faststart"}), ("a.mkv", None), ("a.avi", None), ("a.flv", None)]
)
async def test_a_download_that_broke_off_keeps_its_good_frames(decoder, tmp_path, name, options):
    path = write_video(tmp_path / name, 250, container_options=options)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    scan = await decoder.scan(path)
    frames, _ = await sample_of(decoder, scan, 0, scan.duration - 0.2)
    assert 3 < scan.duration < 8
    assert "incomplete" in scan.warnings[0] and not scan.plays_in_browsers
    assert len(frames.times) == 15
    assert_true_times(frames)


async def test_broken_frames_in_the_middle_are_reported(decoder, tmp_path):
    path = write_video(tmp_path / "a.mov", 30, codec="png", pix_fmt="rgb24")
    parts = path.read_bytes().split(b"IHDR")
    path.write_bytes(
        b"IHDR".join(parts[:11]) + b"????" + b"????".join(parts[11:13]) + b"IHDR" + b"IHDR".join(parts[13:])
    )
    frames, sample = await sample_of(decoder, await decoder.scan(path), budget=30)
    assert numbers(frames) == [number for number in range(30) if number not in (10, 11)]
    assert_true_times(frames)
    assert sample.warnings == ("the video is damaged: 2 of the chosen frames could not be decoded",)


@settings(max_examples=60)
@given(
    name=st.sampled_from(["plain.mp4", "no-count.webm", "ten-bit.mkv", "trimmed.mp4"]),
    damage=st.lists(st.tuples(st.floats(0, 0.999), st.integers(0, 255)), min_size=1, max_size=12),
)
async def test_random_damage_gives_frames_or_a_refusal(decoder, tmp_path, name, damage):
    data = bytearray((CONFORMANCE / name).read_bytes())
    for place, value in damage:
        data[int(place * len(data))] = value
    (tmp_path / name).write_bytes(data)
    try:
        scan = await decoder.scan(tmp_path / name, max_seconds=600, max_pixels=10**6)
        frames, _ = await sample_of(decoder, scan, selection="novelty", size=64)
    except (VideoError, LimitError) as error:
        assert "Error" not in str(error)
    else:
        assert (np.diff(frames.times) > 0).all() and frames.times[-1] <= frames.duration


@pytest.mark.parametrize(
    ("limit", "enough", "cause"),
    [
        ("max_bytes", 7995, "7,995 bytes.*limits.video_bytes"),
        ("max_seconds", 4, "too long.*limits.video_seconds"),
        ("max_pixels", 320 * 180, "320x180.*limits.frame_pixels"),
    ],
)
async def test_limits_are_inclusive(decoder, limit, enough, cause):
    assert (await decoder.scan(PLAIN, **{limit: enough})).duration == 4
    with pytest.raises(LimitError, match=cause):
        await decoder.scan(PLAIN, **{limit: enough - 1})


@pytest.mark.parametrize(("limit", "name"), [("max_bytes", "query_bytes"), ("max_seconds", "query_seconds")])
async def test_a_refusal_names_the_setting_of_its_caller(decoder, limit, name):
    with pytest.raises(LimitError, match=name):
        await decoder.scan(PLAIN, names=LimitNames("limits.query_bytes", "limits.query_seconds"), **{limit: 1})


async def test_a_huge_picture_is_refused_from_its_header(decoder, tmp_path):
    Image.new("1", (8, 8)).save(tmp_path / "a.png")
    data = bytearray((tmp_path / "a.png").read_bytes())
    data[16:24] = struct.pack(">II", 15_000, 15_000)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    (tmp_path / "a.png").write_bytes(data)
    with pytest.raises(LimitError, match=r"too large: 225,000,000 pixels.*limits.frame_pixels"):
        await decoder.scan(tmp_path / "a.png", max_pixels=8192 * 4320)


@pytest.mark.parametrize("name", ["a.ts", "a.jpg"])
async def test_frames_far_over_the_limit_are_refused_as_such(decoder, tmp_path, name):
    codec = {"codec": "mjpeg", "pix_fmt": "yuvj420p", "container": "mjpeg"} if name == "a.jpg" else {}
    path = write_video(tmp_path / name, [numbered(0, (1280, 720))], **codec)
    with pytest.raises(LimitError, match="too large"):
        await decoder.scan(path, max_pixels=10_000)


@pytest.mark.parametrize(("start", "end"), [(-1, 2), (2, 2), (3, 1), (4, 9), (float("nan"), 2)])
async def test_a_clip_must_lie_in_the_video(decoder, start, end):
    with pytest.raises(InputError, match="clip"):
        await sample_of(decoder, await decoder.scan(PLAIN), start, end)


async def test_a_file_that_changes_after_its_scan(decoder, tmp_path):
    scan = await decoder.scan(shutil.copy(PLAIN, tmp_path / "a.mp4"))
    shutil.copy(CONFORMANCE / "rotated.mp4", tmp_path / "a.mp4")
    with pytest.raises(VideoError, match="changed"):
        await sample_of(decoder, scan)


@pytest.mark.parametrize(("width", "height"), [(1, 100_000_000), (20_000_000, 1), (250_001, 2)])
@pytest.mark.parametrize("kind", ["png", "ppm", "bmp"])
async def test_a_picture_with_an_extreme_side_is_refused_by_its_header(decoder, tmp_path, kind, width, height):
    file = tmp_path / f"thin.{kind}"
    Image.new("RGB", (2, 2)).save(file)
    data = bytearray(file.read_bytes())
    if kind == "png":
        data[16:24] = struct.pack(">II", width, height)
        data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    elif kind == "bmp":
        data[18:26] = struct.pack("<II", width, height)
    else:
        data = data.replace(b"2 2", f"{width} {height}".encode(), 1)
    file.write_bytes(data)
    with pytest.raises(LimitError, match=f"{width}x{height}, and the limit is 250,000 pixels a side"):
        await decoder.scan(file, max_pixels=8192 * 4320)


@pytest.mark.parametrize("shape", [(2, 250_000), (250_000, 2), (2, 250_002), (2_000_000, 2)])
async def test_a_videos_side_has_the_same_limit(decoder, tmp_path, shape):
    file = write_video(tmp_path / "thin.nut", [np.zeros((*shape, 3), np.uint8)] * 2, codec="png", pix_fmt="rgb24")
    if max(shape) > 250_000:
        with pytest.raises(LimitError, match="250,000 pixels a side"):
            await decoder.scan(file, max_pixels=8192 * 4320)
    else:
        assert (await sample_of(decoder, await decoder.scan(file)))[1].thumbnail
