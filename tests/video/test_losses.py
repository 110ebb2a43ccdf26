"""A cut says what it lacks of its original."""

import av
import numpy as np
import pytest

from tests.support.videos import CONFORMANCE, FIELD_VIDEOS, frames_in, numbered, write_video, write_vr180
from tests.video.looking import CAMERAS


async def warnings_of(decoder, path, folder):
    scan = await decoder.scan(path)
    return await decoder.cut(scan, 0, scan.duration, folder / "cut.mp4")


@pytest.mark.parametrize(
    "path",
    [
        *(CAMERAS / "clips" / name for name in ("all-round.mp4", "still-interlaced.mts", "left-right-tracks.mxf")),
        *(CONFORMANCE / name for name in ("animation.gif", "trimmed.mp4")),
        FIELD_VIDEOS / "phone-photo.heic",
    ],
    ids=lambda path: path.name,
)
async def test_a_whole_clip_has_no_warning(decoder, tmp_path, path):
    assert await warnings_of(decoder, path, tmp_path) == []


async def test_a_projection_that_cannot_be_copied(decoder, tmp_path):
    (warning,) = await warnings_of(decoder, write_vr180(tmp_path / "a.mp4"), tmp_path)
    assert "360° projection is lost" in warning


async def test_a_second_lens(decoder, tmp_path):
    with av.open(str(path := tmp_path / "a.insv"), "w", "mp4") as output:
        for lens in [output.add_stream("libx264", 25, width=128, height=72) for _ in range(2)]:
            for number in range(3):
                output.mux(lens.encode(av.VideoFrame.from_ndarray(numbered(number))))
            output.mux(lens.encode())
    (warning,) = await warnings_of(decoder, path, tmp_path)
    assert "only one of the video's picture tracks" in warning


async def test_sound_that_cannot_be_decoded(decoder, tmp_path):
    path = write_video(tmp_path / "a.mkv", 3, sound=("aac", np.zeros(4800)))
    path.write_bytes(path.read_bytes().replace(b"A_AAC", b"A_XYZ"))
    (warning,) = await warnings_of(decoder, path, tmp_path)
    assert "a sound track is left out" in warning


async def test_frames_that_cannot_be_decoded(decoder, tmp_path):
    path = write_video(tmp_path / "a.mov", 6, codec="png", pix_fmt="rgb24")
    before, _, after = path.read_bytes().rpartition(b"\x89PNG")
    path.write_bytes(before + bytes(4) + after)
    (warning,) = await warnings_of(decoder, path, tmp_path)
    assert ("1 of the clip's frames" in warning, frames_in(tmp_path / "cut.mp4").numbers) == (True, list(range(5)))
