"""Writes videos whose frames say which they are, in the pattern of tests/conformance/videos.

Upright, a frame has a red block at the top left and spells its number in eight bars across the lower half.
"""

import uuid
from fractions import Fraction
from pathlib import Path
from types import SimpleNamespace

import av
import numpy as np

from cascade.video.cutting.projection import add_boxes
from cascade.video.headers.boxes import box

CONFORMANCE = Path(__file__).parents[1] / "conformance" / "videos"
FIELD_VIDEOS = CONFORMANCE.with_name("field-videos")
RATE = 25
SIZE = (128, 72)
# Left to itself, x264 uses no B-frames on pictures this simple.
B_FRAMES = {"x264-params": "b-adapt=0:bframes=3:keyint=25:scenecut=0"}


def numbered(number, size=SIZE):
    width, height = size
    image = np.full((height, width, 3), 110, np.uint8)
    image[: height // 4, : width // 4] = (255, 0, 0)
    bits = (number >> (7 - np.arange(width) * 8 // width)) & 1
    image[height // 2 :] = (255 * bits)[None, :, None]
    return image


def number_of(image):
    height, width = image.shape[:2]
    red, green, blue = image[height // 5, width // 6].astype(int)
    assert red > 150 and max(green, blue) < 100, "the frame is not upright"
    bars = image[height * 3 // 4, [int((bar + 0.5) * width / 8) for bar in range(8)]].mean(axis=-1) > 128
    return int(np.packbits(bars)[0])


def frames_in(path):
    """What a file shows, by FFmpeg alone."""
    with av.open(str(path)) as container:
        stream = container.streams.video[0]
        frames = [(number_of(frame.to_ndarray(format="rgb24")), frame.time) for frame in container.decode(stream)]
        numbers, times = map(list, zip(*frames, strict=True))
        duration = float(stream.duration * stream.time_base)
        return SimpleNamespace(numbers=numbers, times=times, size=(stream.width, stream.height), duration=duration)


def beep(at, seconds):
    time = np.arange(48_000 * seconds) / 48_000
    return np.where((time >= at) & (time < at + 0.2), 0.5 * np.sin(2 * np.pi * 1000 * time), 0)


def beeps_in(path):
    """When each begins."""
    with av.open(str(path)) as container:
        frames = list(container.decode(audio=0))
    loud = np.concatenate([it.time + np.flatnonzero(np.abs(it.to_ndarray()[0]) > 0.15) / it.rate for it in frames])
    return loud[np.diff(loud, prepend=-1) > 0.1].tolist()


def write_video(
    path,
    frames=50,
    *,
    codec="libx264",
    pix_fmt="yuv420p",
    options=None,
    container=None,
    container_options=None,
    rate=RATE,
    ticks=None,
    configure=None,
    sound=None,
):
    """`frames` is a count of numbered frames, or RGB arrays or VideoFrames. `ticks` are their times, in 1/rate.

    `configure(stream)` may change the stream; `sound` is (audio codec, mono float samples at 48 kHz).
    """
    frames = [numbered(number) for number in range(frames)] if isinstance(frames, int) else frames
    frames = [av.VideoFrame.from_ndarray(f) if isinstance(f, np.ndarray) else f for f in frames]
    with av.open(f"file:{path}", "w", container, container_options=container_options) as output:
        stream = output.add_stream(codec, rate, options or (B_FRAMES if codec == "libx264" else {}))
        stream.width, stream.height, stream.pix_fmt = frames[0].width, frames[0].height, pix_fmt
        stream.codec_context.thread_count = 1
        if configure:
            configure(stream)
        audio = sound and output.add_stream(sound[0], 48_000, layout="mono")
        for frame, tick in zip(frames, ticks or range(len(frames)), strict=True):
            frame.pts, frame.time_base = tick, 1 / Fraction(rate)
            output.mux(stream.encode(frame))
        output.mux(stream.encode())
        if audio:
            samples = av.AudioFrame.from_ndarray(sound[1].astype(np.float32)[None], "fltp", "mono")
            samples.sample_rate, samples.time_base = 48_000, Fraction(1, 48_000)
            samples.pts = round((ticks or [0])[0] / rate * 48_000)
            output.mux(audio.encode(samples) + audio.encode())
    return Path(path)


def write_vr180(path):
    """A video whose projection is a mesh, which FFmpeg does not read."""
    mesh = box(b"proj", box(b"prhd", bytes(16)), box(b"mshp", bytes(12)))
    add_boxes(write_video(path, 5), box(b"sv3d", box(b"svhd", bytes(5)), mesh))
    return Path(path)


def repeat_video(source, path, times, rate=RATE):
    """A long video at no encoding cost: the packets of `source`, again and again."""
    with av.open(str(source)) as given, av.open(str(path), "w") as output:
        stream = output.add_stream_from_template(given.streams.video[0])
        packets = [(bytes(p), p.pts, p.dts, p.duration, p.is_keyframe) for p in given.demux(video=0) if p.size]
        base = given.streams.video[0].time_base
        length = round(len(packets) / rate / base)
        for turn in range(times):
            for data, pts, dts, duration, is_keyframe in packets:
                packet = av.Packet(data)
                packet.stream, packet.time_base, packet.is_keyframe = stream, base, is_keyframe
                packet.pts, packet.dts, packet.duration = pts + turn * length, dts + turn * length, duration
                output.mux(packet)
    return Path(path)


def join_videos(path, parts):
    """Recordings written one after the other into one file, as a recorder does when its source reconnects."""
    Path(path).write_bytes(b"".join(part.read_bytes() for part in parts))
    return Path(path)


def unlike_any_other(mp4, folder):
    """The same frames in a file with other bytes, so that it is no copy."""
    token = uuid.uuid4()
    path = Path(folder, f"{token}.mp4")
    path.write_bytes(Path(mp4).read_bytes() + b"\0\0\0\x18free" + token.bytes)
    return path
