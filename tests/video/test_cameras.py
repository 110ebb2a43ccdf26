"""What devices add to a file: the time of recording, a projection, a timecode, and wrappers of their own."""

import re
import struct
from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import ExifTags, Image

from cascade.video.cutting.kept_scans import pack_scan, unpack_scan
from cascade.video.cutting.projection import add_boxes
from cascade.video.headers.boxes import box
from cascade.video.media import dump_of
from tests.support.videos import frames_in, numbered, write_video
from tests.video.looking import CAMERAS, assert_true_times, cut_of, look, remote, sample_of

CLIPS = CAMERAS / "clips"
NTSC = Fraction(30000, 1001)
UTC_TIME = {"creation_time": "2024-07-01T06:30:00Z"}


@pytest.mark.parametrize(
    ("name", "tags", "expected"),
    [
        ("a.mov", {**UTC_TIME, "com.apple.quicktime.creationdate": "2024-06-30T23:30:00-0700"}, "06-30T23:30:00-07:00"),
        ("a.mp4", {**UTC_TIME, "com.samsung.android.utc_offset": "+0530"}, "07-01T12:00:00+05:30"),
        ("a.mp4", {**UTC_TIME, "com.apple.quicktime.creationdate": "soon", "date": "1999"}, "07-01T06:30:00+00:00"),
        ("a.mkv", UTC_TIME, "07-01T06:30:00+00:00"),
        ("a.mxf", UTC_TIME, "07-01T06:30:00+00:00"),
        ("a.mxf", {}, None),
        ("a.mp4", {"com.apple.quicktime.creationdate": "1904-01-01T00:00:00Z"}, None),
        ("a.mkv", {"creation_time": "1970-01-01T00:02:10Z"}, None),
        ("a.mp4", {}, None),
    ],
)
async def test_when_a_video_was_recorded(decoder, tmp_path, name, tags, expected):
    options = {} if name in ("a.mkv", "a.mxf") else {"movflags": "use_metadata_tags"}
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


def changed(name, old, new, folder):
    data = (CLIPS / name).read_bytes()
    assert bytes.fromhex(old) in data
    (folder / name).write_bytes(data.replace(bytes.fromhex(old), bytes.fromhex(new)))
    return folder / name


def remuxed(source, path, **tags):
    with av.open(str(source)) as given, av.open(str(path), "w") as output:
        output.metadata.update(tags)
        stream = output.add_stream_from_template(given.streams.video[0])
        for packet in given.demux(video=0):
            if packet.size:
                packet.stream = stream
                output.mux(packet)
    return path


@pytest.mark.parametrize(
    ("name", "other", "expected"),
    [("00012.MTS", "a.mkv", "2013-08-17T15:42:33+02:00"), ("tape.dv", "a.avi", "2003-07-14T16:20:05")],
)
async def test_a_camcorders_date_is_read_in_any_container(decoder, tmp_path, name, other, expected):
    copies = [remuxed(CLIPS / name, tmp_path / copy, **UTC_TIME) for copy in ("a.mov", other)]
    for path in (CLIPS / name, *copies, await cut_of(decoder, CLIPS / name, tmp_path)):
        assert (await decoder.scan(path)).recorded.isoformat() == expected


@pytest.mark.parametrize(
    ("name", "old", "new", "expected"),
    [
        ("00012.MTS", "1804201308", "1867201308", "2013-08-17T15:42:33-03:30"),
        ("00012.MTS", "1804201308", "18ff201308", "2013-08-17T15:42:33"),
        ("00012.MTS", "191715423380", "191700000302", "2013-08-17T00:00:02+02:00"),
        ("00012.MTS", "1917154233", "19ffffffff", None),
        ("tape.dv", "62ffd40703", "62fff1f299", "1999-12-31T16:20:05"),
        ("tape.dv", "62ffd40703", "62ffc10170", None),
        ("tape.dv", "62ffd40703", "62ffffffff", None),
    ],
)
async def test_other_dates_of_camcorders(decoder, tmp_path, name, old, new, expected):
    recorded = (await decoder.scan(changed(name, old, new, tmp_path))).recorded
    assert (recorded and recorded.isoformat()) == expected


@pytest.mark.parametrize(
    ("name", "start", "expected"),
    [
        ("dated.mp4", 0, "2022-08-13T09:30:00.000000Z"),
        ("dated.mp4", 1.2, "2022-08-13T09:30:01.000000Z"),
        ("00012.MTS", 0, "2013-08-17T13:42:33.000000Z"),
        ("VID-0026.mp4", 0, None),
    ],
)
async def test_a_cut_is_dated_by_its_start(decoder, tmp_path, name, start, expected):
    with av.open(str(await cut_of(decoder, CLIPS / name, tmp_path, start))) as cut:
        assert cut.metadata.get("creation_time") == expected


def projection_of(path):
    with av.open(str(path)) as container:
        return re.findall(r"(?:Spherical Mapping|Stereo 3D): .*\S", dump_of(container))


def spherical(shape, *numbers):
    pose = box(b"prhd", struct.pack(">4i", 0, 90 << 16, -10 << 16, 5 << 16))
    projection = box(b"proj", pose, box(shape, struct.pack(f">{len(numbers) + 1}I", 0, *numbers)))
    return box(b"sv3d", box(b"svhd", bytes(5)), projection)


async def test_a_cut_keeps_the_projection(decoder, tmp_path):
    for path in (CLIPS / "all-round.mp4", remuxed(CLIPS / "all-round.mp4", tmp_path / "a.mkv")):
        assert projection_of(await cut_of(decoder, path, tmp_path, 0.4)) == ["Spherical Mapping: equirectangular"]
    assert projection_of(await cut_of(decoder, CLIPS / "dated.mp4", tmp_path)) == []


@pytest.mark.parametrize(
    ("boxes", "words"),
    [
        (box(b"st3d", bytes(4), b"\1") + spherical(b"equi", 0, 0, 0, 0), "top and bottom"),
        (box(b"st3d", bytes(4), b"\2") + spherical(b"equi", 0, 1 << 28, 1 << 30, 1 << 29), "tiled"),
        (spherical(b"cbmp", 0, 2), "cubemap"),
        (box(b"vexu", box(b"proj", box(b"prji", bytes(4), b"hequ"))), "half equirectangular"),
        (box(b"vexu", box(b"proj", box(b"prji", bytes(4), b"fish"))), "fisheye"),
        (box(b"vexu", box(b"proj", box(b"prji", bytes(4), b"prim"))), "immersive"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_other_projections(decoder, tmp_path, boxes, words):
    add_boxes(path := write_video(tmp_path / "a.mp4", 5, sound=("aac", np.zeros(9600))), boxes)
    cut = await cut_of(decoder, path, tmp_path)
    assert words in str(projection_of(path))
    assert (projection_of(cut), frames_in(cut).numbers) == (projection_of(path), list(range(5)))


async def timing_of(decoder, path):
    return await decoder.timing(await decoder.scan(path))


async def test_a_phones_late_frames_do_not_raise_its_rate(decoder):
    assert (await timing_of(decoder, CLIPS / "phone-30fps.mov")).rate == 30


@pytest.mark.parametrize(
    ("name", "ticks_a_second", "gaps", "expected"),
    [
        ("a.mp4", 600, [10, 10, 10, 11, 10, 9, 10, 12], 60),
        ("a.mov", 120, [5, 5, 5, 5, 6, 5, 4], 24),
        ("a.mkv", 1000, [30, 36, 33, 35, 31, 34], 30),
        ("a.ts", 200, [8, 8, 9, 7, 8, 8], 25),
        ("a.mp4", 120, [4, 4, 5, 4, 3, 4, 4, 4, 4, 600], 30),
        ("a.mp4", NTSC, [1, 1, 1, 2], NTSC),
        ("a.mkv", 2 * NTSC, [1], 2 * NTSC),
        ("a.ts", 4 * NTSC, [1], 4 * NTSC),
        ("a.mp4", 240, [*[4] * 11, 5], 60),
        ("a.mp4", Fraction(25, 2), [1], Fraction(25, 2)),
        ("a.mp4", 29, [1], 29),
    ],
)
async def test_the_frame_rate_is_the_nominal_one(decoder, tmp_path, name, ticks_a_second, gaps, expected):
    ticks = np.cumsum([0, *np.resize(gaps, 47)]).tolist()
    path = write_video(tmp_path / name, 48, rate=ticks_a_second, ticks=ticks)
    assert (await timing_of(decoder, path)).rate == expected


async def test_a_timecode_track_that_counts_at_half_the_rate(decoder):
    path = CLIPS / "timecode-30-on-60p.mov"
    scan = await decoder.scan(path)
    for source in (scan, unpack_scan(pack_scan(scan), remote(path))):
        assert await decoder.timing(source) == (2 * NTSC, "01:10:16:38", False)


@pytest.mark.parametrize(
    ("rate", "counted_at", "drops", "count", "expected"),
    [
        (2 * NTSC, NTSC, True, 127_674, "01:11:00;04"),
        (4 * NTSC, NTSC, True, 127_701, "01:11:00;116"),
        (50, 25, False, 90_019, "01:00:00:38"),
        (2 * NTSC, NTSC * 4 / 5, False, 86_412, "01:00:00:30"),
        (NTSC, 2 * NTSC, False, 216_058, "01:00:00:29"),
    ],
)
async def test_other_timecode_tracks(decoder, tmp_path, rate, counted_at, drops, count, expected):
    def stamp(stream):
        seconds, frames = divmod(count, round(rate))
        stream.container.metadata["timecode"] = f"{seconds // 3600}:{seconds // 60 % 60}:{seconds % 60}:{frames}"

    path = write_video(tmp_path / "a.mp4", 6, rate=rate, configure=stamp)
    # The track holds a number of frames, and its description says how they are counted.
    before, kind, rest = path.read_bytes().rpartition(b"tmcd")
    counting = struct.pack(">3IB", drops, *Fraction(counted_at).as_integer_ratio(), round(counted_at))
    path.write_bytes(before + kind + rest[:12] + counting + rest[12 + len(counting) :])
    assert await timing_of(decoder, path) == (rate, expected, False)


@pytest.mark.parametrize("name", ["a.avi", "a.mov"])
async def test_a_tapes_timecode_is_read_in_any_container(decoder, tmp_path, name):
    def stamp(stream):
        stream.container.metadata["timecode"] = "00:41:07;12"

    frames = [numbered(number, (720, 480)) for number in range(2)]
    tape = write_video(tmp_path / "a.dv", frames, codec="dvvideo", pix_fmt="yuv411p", rate=NTSC, configure=stamp)
    assert (await timing_of(decoder, remuxed(tape, tmp_path / name))).timecode == "00:41:07;12"


@pytest.mark.parametrize(("name", "codec"), [("a.mov", "libx264"), ("a.mkv", "libx264"), ("a.mxf", "mpeg2video")])
async def test_a_timecode_at_the_videos_own_rate(decoder, tmp_path, name, codec):
    def stamp(stream):
        stream.container.metadata["timecode"] = "10:00:00:19"

    path = write_video(tmp_path / name, 6, codec=codec, rate=50, configure=stamp)
    assert await timing_of(decoder, path) == (50, "10:00:00:19", False)
    if name == "a.mxf":  # Counted at 25, the same number of frames is twice as long.
        path.write_bytes(path.read_bytes().replace(b"\x15\2\0\2\0\x32", b"\x15\2\0\2\0\x19"))
        assert await timing_of(decoder, path) == (50, "20:00:00:38", False)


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
