"""Every container and codec gives the frame that belongs to each time, from any starting point."""

from contextlib import closing
from functools import cache

import av
import numpy as np
import pytest

from cascade.settings.video import Decoding
from cascade.video import Decoder, packs
from cascade.video.reader import Reader
from cascade.video.scanning import scan as scan_here
from tests.support.videos import CONFORMANCE, RATE, numbered, write_video
from tests.video.looking import assert_true_times, look, numbers, sample_of

COUNT = 375
OPEN_GOP = {"x264-params": "b-adapt=0:bframes=3:keyint=26:scenecut=0:open-gop=1"}
X265 = {"x265-params": "keyint=26:b-adapt=0:bframes=3:scenecut=0:log-level=none:pools=none", "preset": "ultrafast"}
MPEG = {"bf": "2", "g": "15", "b": "400k"}
VPX = {"g": "25", "deadline": "realtime", "cpu-used": "8"}


def noisy():
    """Frames large enough to straddle the blocks of a program stream."""
    frames, noise = [numbered(number) for number in range(COUNT)], np.random.default_rng(0)
    for frame in frames:
        frame[:30, 40:] = noise.integers(0, 255, (30, 88, 3))
    return frames


KINDS = {
    "plain.mp4": {},
    "open-gop.mp4": {"options": OPEN_GOP},
    "open-gop.ts": {"options": OPEN_GOP},
    "open-gop.mkv": {"options": OPEN_GOP},
    "open-gop.avi": {"options": OPEN_GOP},
    "open-gop.h264": {"options": OPEN_GOP},
    "fragmented.mp4": {"container_options": {"movflags": "frag_keyframe+empty_moov+default_base_moof"}},
    "late-start.ts": {"ticks": range(90_000, 90_000 + COUNT)},
    "late-start.mkv": {"ticks": range(90_000, 90_000 + COUNT)},
    "wraps-around.ts": {"ticks": range(2**33 // 3600 - 150, 2**33 // 3600 - 150 + COUNT)},
    "camcorder.m2ts": {},
    "flash.flv": {},
    "hevc.mp4": {"codec": "libx265", "options": X265},
    "raw.hevc": {"codec": "libx265", "options": X265},
    "dvd.vob": {"container": "dvd", "codec": "mpeg2video", "options": MPEG},
    "straddling.mpg": {"codec": "mpeg2video", "options": MPEG},
    "broadcast.ts": {"codec": "mpeg2video", "options": MPEG},
    "raw.m2v": {"codec": "mpeg2video", "options": MPEG},
    "broadcast.mxf": {"codec": "mpeg2video", "options": MPEG},
    "mpeg4.avi": {"codec": "mpeg4", "options": MPEG},
    "windows.wmv": {"codec": "wmv2", "options": {"b": "400k"}},
    "media-recorder.webm": {"codec": "libvpx", "options": VPX, "container_options": {"live": "1"}},
    "vp9.webm": {"codec": "libvpx-vp9", "options": VPX},
    "av1.mp4": {"codec": "libsvtav1", "options": {"preset": "12", "g": "32", "svtav1-params": "lp=1"}},
    "prores.mov": {"codec": "prores", "pix_fmt": "yuv422p10le"},
    "mjpeg.avi": {"codec": "mjpeg", "pix_fmt": "yuvj422p"},
    "raw.mjpeg": {"codec": "mjpeg", "pix_fmt": "yuvj420p"},
    "animated.apng": {"codec": "apng", "pix_fmt": "rgb24"},
    "animated.gif": {"codec": "gif", "pix_fmt": "rgb8"},
}


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("kinds")
    return cache(lambda name: write_video(folder / name, noisy() if name.endswith(".mpg") else COUNT, **KINDS[name]))


async def assert_true_throughout(decoder, path):
    scan = await decoder.scan(path)
    assert scan.duration == pytest.approx(COUNT / RATE, abs=0.002)
    assert scan.warnings == ()
    end = scan.duration
    for start, stop, budget in [(0, end, 15), (0, end, 2), (end - 2, end, 50), (6.6, 8, 7), (1, 2.2, 30)]:
        frames, sample = await sample_of(decoder, scan, start, stop, budget=budget)
        assert_true_times(frames, start)
        assert (len(frames.times), sample.warnings) == (budget, ())
        assert (frames.times[0], frames.times[-1]) == pytest.approx((0, stop - start - 1 / RATE), abs=0.002)


@pytest.mark.parametrize("name", KINDS)
async def test_any_part_has_true_times(decoder, written, name):
    await assert_true_throughout(decoder, written(name))


async def test_a_program_stream_that_stamps_few_of_its_frames(decoder, tmp_path):
    await assert_true_throughout(decoder, write_video(tmp_path / "a.mpg", COUNT, container="vob"))


async def test_threads_change_nothing(decoder, written):
    threaded = Decoder(Decoding(threads=3))
    try:
        for name in ("open-gop.mp4", "open-gop.avi", "hevc.mp4", "vp9.webm"):
            scan = await decoder.scan(written(name))
            assert (await sample_of(threaded, scan, 3))[1] == (await sample_of(decoder, scan, 3))[1]
    finally:
        await threaded.close()


@pytest.mark.parametrize("starts", [(0, 0, 0), (50_000, 100, 900_000)], ids=["restarts", "jumps"])
async def test_a_broadcast_with_breaks_plays_straight_through(decoder, tmp_path, starts):
    with (tmp_path / "joined.ts").open("wb") as joined:
        for part, start in enumerate(starts):
            frames = [numbered(125 * part + number) for number in range(125)]
            joined.write(write_video(tmp_path / "part.ts", frames, ticks=range(start, start + 125)).read_bytes())
    scan = await decoder.scan(tmp_path / "joined.ts")
    assert scan.duration == pytest.approx(15)
    for start in (0, 11, 4):
        assert_true_times((await sample_of(decoder, scan, start, budget=40))[0], start)


async def test_a_recording_that_starts_between_keyframes_starts_at_its_first_whole_frame(decoder, tmp_path):
    whole = write_video(tmp_path / "whole.ts", 100)
    with av.open(str(whole)) as container:
        cut = [packet.pos for packet in container.demux()][10]
    (tmp_path / "cut.ts").write_bytes(whole.read_bytes()[cut:])
    frames = await look(decoder, tmp_path / "cut.ts")
    assert (frames.duration, len(frames.times)) == (3, 15)
    assert_true_times(frames, first=25)


async def test_packed_b_frames(decoder, tmp_path):
    """DivX stores a B-frame in the packet of the P-frame before it, and then a placeholder."""
    source = write_video(tmp_path / "plain.avi", COUNT, codec="mpeg4", options={**MPEG, "bf": "1", "g": "16"})
    start_code, placeholder, signature = b"\0\0\1\xb6", b"\0\0\1\xb6\x50\x4f", b"\0\0\1\xb2DivX503b1393p"
    with av.open(str(source)) as given, av.open(str(tmp_path / "packed.avi"), "w") as output:
        stream, chunks = output.add_stream_from_template(given.streams.video[0]), []
        for packet in filter(len, map(bytes, given.demux())):
            kind = packet[packet.index(start_code) + 4] >> 6
            if kind == 2:
                chunks[-1][0] += packet
            chunks.append(
                [placeholder if kind == 2 else packet.replace(b"\0\0\1\xb3", signature + b"\0\0\1\xb3"), kind]
            )
        for number, (data, kind) in enumerate(chunks):
            packet = av.Packet(data)
            packet.stream, packet.time_base, packet.is_keyframe = stream, given.streams.video[0].time_base, kind == 0
            packet.pts = packet.dts = number
            output.mux(packet)
    await assert_true_throughout(decoder, tmp_path / "packed.avi")


async def test_an_mp4_stamped_in_decoding_order(decoder, tmp_path):
    """Wrapping a raw camera stream without re-encoding it gives these."""
    source = write_video(tmp_path / "plain.mp4", COUNT)
    with av.open(str(source)) as given, av.open(str(tmp_path / "wrapped.mp4"), "w") as output:
        stream = output.add_stream_from_template(given.streams.video[0])
        for number, packet in enumerate(packet for packet in given.demux() if packet.size):
            packet.pts = packet.dts = number * packet.duration
            packet.stream = stream
            output.mux(packet)
    await assert_true_throughout(decoder, tmp_path / "wrapped.mp4")


async def test_a_clip_of_a_trimmed_video_counts_from_the_first_visible_frame(decoder):
    frames, _ = await sample_of(decoder, await decoder.scan(CONFORMANCE / "trimmed.mp4"), 1, 3)
    assert_true_times(frames, 1, first=20)


async def test_a_screen_recording_shows_the_frame_that_is_held(decoder, tmp_path):
    scan = await decoder.scan(write_video(tmp_path / "screen.mkv", 4, ticks=[0, 1, 1500, 1501]))
    assert scan.duration == pytest.approx(60.08)
    held, _ = await sample_of(decoder, scan, 20, 40)
    assert (numbers(held), held.times, held.duration) == ([1], (0,), 20)
    changing, _ = await sample_of(decoder, scan, 50)
    assert (numbers(changing), changing.times) == ([1, 2, 3], (0, 10, 10.04))


@pytest.mark.parametrize("name", ["open-gop.mp4", "broadcast.ts", "hevc.mp4"])
async def test_skipping_frames_changes_no_pixel(decoder, tmp_path, name):
    scan = await decoder.scan(write_video(tmp_path / name, 120, **KINDS[name]))
    every, _ = await sample_of(decoder, scan, budget=120)
    some, _ = await sample_of(decoder, scan, budget=9)
    assert packs.pack(some) == packs.pack(type(some)(every.images[numbers(some)], some.times, some.duration))


@pytest.mark.parametrize("name", [name for name in KINDS if not name.startswith("animated")])
def test_a_clip_costs_only_its_own_packets(written, name):
    """This holds wherever the clip lies and whichever came before, which keeps a long video's ingestion linear."""
    video = scan_here(written(name), None, None, None, lambda: None)
    packets = []
    with closing(Reader(video, 1, lambda: packets.append(1))) as reader:
        for start in (13, 10, 14):
            packets.clear()
            timeline = video.track.timeline.between(start, start + 0.5)
            assert [stamp for stamp, _ in reader.frames_at(timeline, timeline.stamps)] == timeline.stamps.tolist()
            assert len(packets) < 130
