"""What devices add to a file: the time of recording, and wrappers of their own."""

import struct

import av
import pytest
from PIL import ExifTags, Image

from tests.support.videos import numbered, write_video
from tests.video.looking import assert_true_times, look, sample_of

UTC_TIME = {"creation_time": "2024-07-01T06:30:00Z"}


@pytest.mark.parametrize(
    ("name", "tags", "expected"),
    [
        ("a.mov", {**UTC_TIME, "com.apple.quicktime.creationdate": "2024-06-30T23:30:00-0700"}, "06-30T23:30:00-07:00"),
        ("a.mp4", {**UTC_TIME, "com.samsung.android.utc_offset": "+0530"}, "07-01T12:00:00+05:30"),
        ("a.mp4", {**UTC_TIME, "com.apple.quicktime.creationdate": "soon", "date": "1999"}, "07-01T06:30:00+00:00"),
        ("a.mkv", UTC_TIME, "07-01T06:30:00+00:00"),
        ("a.mp4", {"com.apple.quicktime.creationdate": "1904-01-01T00:00:00Z"}, None),
        ("a.mkv", {"creation_time": "1970-01-01T00:02:10Z"}, None),
        ("a.mp4", {}, None),
    ],
)
async def test_when_a_video_was_recorded(decoder, tmp_path, name, tags, expected):
    options = {} if name == "a.mkv" else {"movflags": "use_metadata_tags"}
    path = write_video(
        tmp_path / name, 2, container_options=options, configure=lambda stream: stream.container.metadata.update(tags)
    )
    recorded = (await decoder.scan(path)).recorded
    assert (recorded and recorded.isoformat()) == (expected and f"2024-{expected}")


@pytest.mark.parametrize(
    ("kind", "time", "offset", "expected"),
    [
        *(
            (kind, "2024:06:30 23:30:00", "-07:00", "2024-06-30T23:30:00-07:00")
            for kind in ("JPEG", "PNG", "WEBP", "AVIF", "TIFF")
        ),
        ("JPEG", "1965:06:30 23:30:00", "   :  ", "1965-06-30T23:30:00"),
        ("JPEG", "0000:00:00 00:00:00", "", None),
        ("JPEG", "1970:01:01 09:00:00", "+09:00", None),
    ],
)
async def test_when_a_photo_was_taken(decoder, tmp_path, kind, time, offset, expected):
    exif = Image.Exif()
    exif[ExifTags.IFD.Exif] = {ExifTags.Base.DateTimeOriginal: time, ExifTags.Base.OffsetTimeOriginal: offset}
    Image.fromarray(numbered(1)).save(tmp_path / "photo", kind, exif=exif.tobytes())
    recorded = (await decoder.scan(tmp_path / "photo")).recorded
    assert (recorded and recorded.isoformat()) == expected


@pytest.mark.parametrize(("name", "container"), [("a.insv", "mp4"), ("a.360", "mp4"), ("a.3gpp", "3gp")])
async def test_mp4_under_other_names(decoder, tmp_path, name, container):
    path = write_video(tmp_path / name, 20, container=container)
    path.write_bytes(path.read_bytes() + bytes(range(256)))  # Such cameras append their sensors' readings.
    assert_true_times(await look(decoder, path))


async def test_a_security_recorder(decoder, tmp_path):
    """DHAV wraps each frame in the time of day, a millisecond counter, the frame size and the codec."""
    raw = write_video(tmp_path / "a.h264", 250, options={"bf": "0", "g": "25"})
    with av.open(str(raw)) as given, (tmp_path / "a.dav").open("wb") as output:
        for number, packet in enumerate(packet for packet in given.demux() if packet.size):
            date = 24 << 26 | 6 << 22 | 30 << 17 | number // 25
            kind, length = 0xFD if packet.is_keyframe else 0xFC, packet.size + 40
            output.write(struct.pack("<4sB3xIIIHBx", b"DHAV", kind, number, length, date, 40 * number, 8))
            output.write(bytes([0x80, 0, 128 // 8, 72 // 8, 0x81, 0, 8, 25]) + bytes(packet))
            output.write(struct.pack("<4sI", b"dhav", length))
    scan = await decoder.scan(tmp_path / "a.dav")
    assert (scan.container, scan.warnings) == ("dhav", ())
    for start in (0, 8):
        assert_true_times((await sample_of(decoder, scan, start))[0], start)
