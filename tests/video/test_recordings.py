"""Pauses, clocks that restart, false keyframes, crops and changes of shape, in each container that can have them."""

import struct
from contextlib import closing
from fractions import Fraction

import av
import numpy as np
import pytest

from cascade.video.reader import Reader
from cascade.video.scanning import scan as scan_here
from tests.support.videos import FIELD_VIDEOS, RATE, join_videos, number_of, numbered, write_video
from tests.video.looking import assert_true_times, look, numbers, sample_of
from tests.video.test_timing import VPX, X265

LIVE = {"container_options": {"live": "1"}}
FRAGMENTS = {"container_options": {"movflags": "frag_keyframe+empty_moov+default_base_moof"}}
ONE_KEY = {"x264-params": "b-adapt=0:bframes=3:keyint=infinite:scenecut=0"}
RARE_KEYS = {"g": "100", "bf": "2", "b": "400k", "sc_threshold": "1000000000"}


async def assert_true_in_parts(decoder, path, seconds):
    scan = await decoder.scan(path)
    assert (scan.duration, scan.warnings) == (pytest.approx(seconds, abs=0.002), ())
    for start, budget in [(seconds - 1, 9), (0, 2), (seconds // 2, 15), (0, 256)]:
        frames, sample = await sample_of(decoder, scan, start, size=128, budget=budget)
        assert (len(frames.times), sample.warnings) == (min(budget, seconds * RATE), ())
        assert_true_times(frames, start)
        assert np.abs(frames.images - np.array([numbered(n) for n in numbers(frames)], int)).mean() < 6
    return scan


def recordings(folder, name, sizes=((128, 72),) * 3, **kind):
    """Writes a recording for each size. Each lasts 3 s, and its clock starts at 0."""
    return [
        write_video(folder / f"{part}{name}", [numbered(75 * part + number, size) for number in range(75)], **kind)
        for part, size in enumerate(sizes)
    ]


@pytest.mark.parametrize("before", [1, 10, 16, 17, 18, 19])
async def test_a_pause_counts_once_wherever_it_lies(decoder, tmp_path, before):
    ticks = [number + 1000 * (number >= before) for number in range(20)]
    scan = await decoder.scan(write_video(tmp_path / "a.mp4", 20, ticks=ticks))
    assert (scan.duration, scan.warnings) == (pytest.approx(40.8), ())


async def test_slides_that_are_each_held_for_long_keep_their_last(decoder, tmp_path):
    assert (await decoder.scan(write_video(tmp_path / "a.mp4", 10, rate=Fraction(1, 4)))).duration == 40


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("a.flv", {}),
        ("sorenson.flv", {"codec": "flv", "options": {"b": "400k"}}),
        ("a.mkv", LIVE),
        ("a.webm", {"codec": "libvpx", "options": VPX, **LIVE}),
        ("a.mp4", FRAGMENTS),
        ("a.ts", {}),
    ],
)
async def test_a_clock_that_restarts_plays_straight_through(decoder, tmp_path, name, kind):
    scan = await assert_true_in_parts(decoder, join_videos(tmp_path / name, recordings(tmp_path, name, **kind)), 9)
    assert not scan.plays_in_browsers


async def test_a_source_that_reconnects_at_another_size(decoder, tmp_path):
    parts = recordings(tmp_path, "a.flv", [(128, 72), (256, 144), (256, 144)])
    await assert_true_in_parts(decoder, join_videos(tmp_path / "a.flv", parts), 9)


@pytest.mark.parametrize(("name", "codec"), [("a.mp4", "libx264"), ("a.mkv", "libx264"), ("a.wmv", "wmv2")])
async def test_joined_files_that_cannot_be_read_whole_say_so(decoder, tmp_path, name, codec):
    scan = await decoder.scan(join_videos(tmp_path / name, recordings(tmp_path, name, codec=codec)))
    assert f"joined end to end, and only the first {scan.duration:.2f} s" in scan.warnings[0]


@pytest.mark.parametrize("name", ["a.mkv", "a.flv"])
async def test_a_clock_that_is_set_to_another_day(decoder, tmp_path, name):
    ticks = [number + 2 * 86_400 * RATE * (number >= 40) for number in range(75)]
    await assert_true_in_parts(decoder, write_video(tmp_path / name, 75, ticks=ticks, options={"bf": "0"}), 3)


@pytest.mark.parametrize(
    ("codec", "options"), [("libx265", X265), ("mpeg4", RARE_KEYS), ("mpeg2video", RARE_KEYS)], ids=lambda v: str(v)[:9]
)
async def test_every_frame_claims_to_be_a_keyframe(decoder, tmp_path, codec, options):
    path = write_video(tmp_path / "a.mp4", 250, codec=codec, options=options)
    path.write_bytes(path.read_bytes().replace(b"stss", b"free"))
    await assert_true_in_parts(decoder, path, 10)


@pytest.mark.parametrize(("name", "b_frames"), [("a.ts", 0), ("a.mkv", 2), ("a.avi", 2)])
async def test_keyframes_that_only_begin_a_refresh(decoder, tmp_path, name, b_frames):
    options = {"x264-params": f"intra-refresh=1:keyint=30:bframes={b_frames}:b-adapt=0:scenecut=0"}
    scan = await assert_true_in_parts(decoder, write_video(tmp_path / name, 250, options=options), 10)
    # The refresh from frame 240 cannot be started at: there the frames' own counter wraps to 0.
    assert numbers((await sample_of(decoder, scan, 9.88))[0]) == [247, 248, 249]


@pytest.mark.parametrize(("name", "threads"), [("a.mp4", 1), ("a.mp4", 3), ("a.avi", 1)])
def test_a_reader_goes_on_from_where_it_is(tmp_path, name, threads):
    video = scan_here(write_video(tmp_path / name, 120, options=ONE_KEY), None, None, None, lambda: None)
    timeline, packets = video.track.timeline, []

    def read(*wanted):
        part = timeline.between(wanted[0] / RATE, (wanted[-1] + 1) / RATE)
        for _, frame in reader.frames_at(part, timeline.stamps[list(wanted)].tolist()):
            yield number_of(frame.to_ndarray(format="rgb24"))

    with closing(Reader(video, threads, lambda: packets.append(1))) as reader:
        for first in range(0, 119, 7):  # Parts that meet, and some that share a frame.
            wanted = [first, first + 6 + first % 2]
            assert list(read(*wanted)) == wanted
        assert len(packets) <= 121
        assert next(read(8, 40)) == 8  # Left unfinished, having skipped frames that are wanted next.
        assert list(read(9, 10, 11)) == [9, 10, 11]


def padded(number):
    """Returns a numbered frame with 32 more pixels each way, most of them at the left and the bottom."""
    return np.pad(numbered(number), ((8, 24), (24, 8), (0, 0)), constant_values=200)


async def test_a_matroska_crop(decoder, tmp_path):
    # The crop takes the place of a title of the same length.
    title = "x" * 16
    path = write_video(tmp_path / "a.mkv", [padded(7)], configure=lambda stream: stream.metadata.update(title=title))
    data = path.read_bytes().replace(b"\x53\x6e\x90" + title.encode(), b"\xec\x81\0")
    start = data.index(b"\xb0\x81\xa0\xba\x81\x68")  # The width and the height, after the length of their parent.
    crop = bytes.fromhex("54cc8118 54dd8108 54bb8108 54aa8118")
    path.write_bytes(data[: start - 1] + bytes([data[start - 1] + len(crop)]) + crop + data[start:])
    frames = await look(decoder, path)
    assert frames.images.shape == (1, 72, 128, 3) and np.abs(frames.images - numbered(7).astype(int)).mean() < 4


async def test_a_clean_aperture_is_cut_before_the_frame_is_turned(decoder, tmp_path):
    stored = [np.rot90(padded(7), -1).copy()]
    path = write_video(tmp_path / "a.mp4", stored, configure=lambda stream: stream.set_display_rotation(90))
    data = bytearray(path.read_bytes())
    for parent in (b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd", b"avc1"):
        at = data.rindex(parent) - 4
        struct.pack_into(">I", data, at, struct.unpack_from(">I", data, at)[0] + 40)
    at = data.rindex(b"avcC") - 4
    data[at:at] = struct.pack(">I4s8i", 40, b"clap", 72, 1, 128, 1, 8, 1, 8, 1)
    path.write_bytes(data)
    scan = await decoder.scan(path)
    frames, _ = await sample_of(decoder, scan)
    assert (scan.width, scan.height, scan.plays_in_browsers) == (128, 72, False)
    assert np.abs(frames.images - numbered(7).astype(int)).mean() < 4


@pytest.mark.parametrize(("codec", "options"), [("libx264", None), ("mpeg2video", {"bf": "2", "b": "1M"})])
async def test_a_pixel_shape_changes_at_its_own_frame(decoder, tmp_path, codec, options):
    def part(first, aspect):
        def configure(stream):
            stream.codec_context.sample_aspect_ratio = aspect

        frames = [numbered(number, (96, 72)) for number in range(first, first + 16)]
        kind = {"codec": codec, "options": options, "container": "h264" if codec == "libx264" else "mpeg2video"}
        return write_video(tmp_path / str(first), frames, configure=configure, **kind)

    path = join_videos(tmp_path / "a", [part(0, Fraction(4, 3)), part(16, Fraction(1)), part(32, Fraction(4, 3))])
    frames = await look(decoder, path, budget=48)
    assert frames.images.shape[1:] == (72, 128, 3)
    assert (frames.images[:, 8, 4, 0] < 20).tolist() == [False] * 16 + [True] * 16 + [False] * 16


async def test_a_video_whose_frames_carry_a_named_profile(decoder, tmp_path):
    """Reading such a frame's side data frees memory twice."""
    with av.open(str(tmp_path / "a.mov"), "w") as output:
        stream = output.add_stream("png", RATE, width=320, height=180, pix_fmt="rgb24")
        for number in range(3):
            packet = av.Packet((FIELD_VIDEOS / "screenshot.png").read_bytes())
            packet.stream, packet.pts, packet.dts, packet.time_base = stream, number, number, Fraction(1, RATE)
            output.mux(packet)
    for _ in range(20):
        assert numbers(await look(decoder, tmp_path / "a.mov")) == [41] * 3


async def test_sound_stays_with_the_picture_after_a_restart(decoder, tmp_path):
    tone = np.sin(np.arange(48_000) * 0.06)
    sounds = [np.zeros(96_000), np.concatenate([0 * tone, tone])]
    parts = [write_video(tmp_path / f"{part}.flv", 50, sound=("aac", sound)) for part, sound in enumerate(sounds)]
    await decoder.playable(join_videos(tmp_path / "a.flv", parts), tmp_path / "a.mp4")
    with av.open(str(tmp_path / "a.mp4")) as copy:
        loud = [frame.time for frame in copy.decode(audio=0) if np.abs(frame.to_ndarray()).max() > 0.3]
    assert (loud[0], loud[-1]) == pytest.approx((3, 4), abs=0.08)
