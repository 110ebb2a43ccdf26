import json
from fractions import Fraction
from functools import cache

import av
import numpy as np
import pytest

from cascade.errors import InputError, StorageError
from cascade.video.cutting.kept_scans import pack_scan, unpack_scan
from cascade.video.cutting.ranges import RemoteFile
from tests.support.videos import CONFORMANCE, beep, beeps_in, frames_in, numbered, repeat_video, write_video

CASES = [
    (folder / case["file"], case)
    for folder in (CONFORMANCE, CONFORMANCE.with_name("field-videos"))
    for case in map(json.loads, (folder / "expected.jsonl").read_text("utf-8").splitlines())
    if "frames" in case
]


def remote(path, asked=None):
    data = cache(path.read_bytes)

    async def fetch(start, end):
        if asked is not None:
            asked.append(end - start)
        return data()[start:end]

    return RemoteFile(path.stat().st_size, f"{abs(hash(path)):x}", fetch)


@pytest.mark.parametrize(("path", "case"), CASES, ids=[path.name for path, _ in CASES])
async def test_a_cut_has_exactly_the_frames_of_its_range(decoder, tmp_path, path, case):
    """The middle is cut as from a bucket, with a scan that was stored, and the end from the file."""
    scan = await decoder.scan(path)
    frames = [(int(number), time) for number, time in case["frames"].items()]
    first = len(frames) * 2 // 5
    cuts = [(scan, frames[-3:], scan.duration)]
    if middle := frames[first : first + 12][:-1]:
        cuts.append((unpack_scan(pack_scan(scan), remote(path)), middle, frames[first + len(middle)][1]))
    for source, wanted, end in cuts:
        start = wanted[0][1]
        await decoder.cut(source, start, end, tmp_path / "cut.mp4")
        found = frames_in(tmp_path / "cut.mp4")
        assert found.numbers == [number % 256 for number, _ in wanted]
        assert found.times == pytest.approx([time - start for _, time in wanted], abs=0.001)
        assert found.size == (scan.width, scan.height)
        assert found.duration == pytest.approx(end - start, abs=0.002)


async def test_a_range_between_frames_keeps_a_constant_rate(decoder, tmp_path):
    scan = await decoder.scan(write_video(tmp_path / "a.mp4", 48, rate=Fraction(24000, 1001)))
    await decoder.cut(scan, 0.5, 1.5, tmp_path / "cut.mp4")
    assert frames_in(tmp_path / "cut.mp4").numbers == list(range(12, 36))
    with av.open(str(tmp_path / "cut.mp4")) as cut:
        assert cut.streams.video[0].average_rate == Fraction(24000, 1001)


@pytest.mark.parametrize("matrix", [1, 2, 6])
async def test_colours_and_their_tags_are_kept(decoder, tmp_path, matrix):
    path = write_video(tmp_path / "a.mp4", 3, configure=lambda it: setattr(it.codec_context, "colorspace", matrix))
    await decoder.cut(await decoder.scan(path), 0, 1, tmp_path / "cut.mp4")
    with av.open(str(path)) as original, av.open(str(tmp_path / "cut.mp4")) as cut:
        before, after = next(original.decode(video=0)), next(cut.decode(video=0))
    assert after.colorspace == before.colorspace == matrix
    assert np.abs(after.to_ndarray().astype(int) - before.to_ndarray()).mean() < 0.2


async def test_a_range_inside_a_pause_holds_the_frame_for_as_long(decoder, tmp_path):
    scan = await decoder.scan(CONFORMANCE.with_name("field-videos") / "screen-recording.mp4")
    await decoder.cut(scan, 10, 13, tmp_path / "cut.mp4")
    found = frames_in(tmp_path / "cut.mp4")
    assert (found.numbers, found.duration) == ([24], 3)


@pytest.mark.parametrize(
    ("name", "codec", "start"),
    [("a.mp4", "aac", 0), ("a.mov", "pcm_s16le", 0), ("a.ts", "ac3", 9000), ("a.mkv", "libopus", 500)],
)
async def test_sound_is_cut_with_the_picture(decoder, tmp_path, name, codec, start):
    sound = beep(6.9, 9) + beep(7.6, 9) + beep(8.5, 9)
    path = write_video(tmp_path / name, 225, ticks=range(start, start + 225), sound=(codec, sound))
    await decoder.cut(await decoder.scan(path), 7.2, 8.4, tmp_path / "cut.mp4")
    assert frames_in(tmp_path / "cut.mp4").numbers == list(range(180, 210))
    assert beeps_in(tmp_path / "cut.mp4") == pytest.approx([0.4], abs=0.003)
    with av.open(str(tmp_path / "cut.mp4")) as cut:
        assert cut.streams.audio[0].duration / 48_000 == pytest.approx(1.2, abs=0.003)


async def test_sound_is_cut_after_a_break_in_the_recording(decoder, tmp_path):
    parts = [
        write_video(tmp_path / "a.ts", 100, ticks=range(start, start + 100), sound=("mp2", beep(at, 4))).read_bytes()
        for start, at in ((9000, 3.2), (100, 3))
    ]
    (tmp_path / "a.ts").write_bytes(b"".join(parts))
    await decoder.cut(await decoder.scan(tmp_path / "a.ts"), 6.6, 7.6, tmp_path / "cut.mp4")
    assert frames_in(tmp_path / "cut.mp4").numbers == list(range(65, 90))
    assert beeps_in(tmp_path / "cut.mp4") == pytest.approx([0.4], abs=0.003)


async def test_sound_that_begins_late(decoder, tmp_path):
    path = tmp_path / "a.ts"
    with av.open(str(path), "w") as output:
        video, sound = output.add_stream("libx264", 2, {"tune": "zerolatency"}), output.add_stream("aac", 48_000)
        video.width, video.height = 128, 72
        for number in range(44):
            frame = av.VideoFrame.from_ndarray(numbered(number))
            frame.pts = number
            output.mux(video.encode(frame))
        samples = av.AudioFrame.from_ndarray(np.float32([beep(1, 2)] * 2), "fltp", "stereo")
        samples.sample_rate, samples.time_base, samples.pts = 48_000, Fraction(1, 48_000), 20 * 48_000
        output.mux(sound.encode(samples) + sound.encode())
    scan = await decoder.scan(path)
    await decoder.cut(scan, 19, 22, tmp_path / "cut.mp4")
    assert beeps_in(tmp_path / "cut.mp4") == pytest.approx([2], abs=0.003)
    await decoder.cut(scan, 1, 2, tmp_path / "cut.mp4")
    assert frames_in(tmp_path / "cut.mp4").numbers == [2, 3]


@pytest.mark.parametrize("ending", ["mp4", "mkv", "ts"])
async def test_only_the_part_is_read(decoder, tmp_path, ending):
    images = [numbered(number) for number in range(25)]
    for number, image in enumerate(images):
        image[:30, 40:] = np.random.default_rng(number).integers(0, 255, (30, 88, 3))
    second = write_video(tmp_path / "second.mp4", images, options={"crf": "5", "g": "25"})
    path, asked = repeat_video(second, tmp_path / f"long.{ending}", 160), []
    scan = unpack_scan(pack_scan(await decoder.scan(path)), remote(path, asked))
    await decoder.cut(scan, 150.2, 151.2, tmp_path / "cut.mp4")
    assert frames_in(tmp_path / "cut.mp4").numbers == [*range(5, 25), *range(5)]
    assert 0 < sum(asked) < path.stat().st_size / 10


async def test_a_cut_that_fails_leaves_nothing_and_spares_what_was_there(decoder, tmp_path):
    path = write_video(tmp_path / "a.mp4", 3)
    scan = await decoder.scan(path)

    async def away(start, end):
        raise StorageError("the bucket is away")

    (tmp_path / "b.mp4").write_text("mine")
    with pytest.raises(StorageError, match="away"):
        await decoder.cut(unpack_scan(pack_scan(scan), RemoteFile(9999, "a", away)), 0, 1, tmp_path / "b.mp4")
    with pytest.raises(InputError, match="original"):
        await decoder.cut(scan, 0, 1, path)
    with pytest.raises(InputError, match="No such file"):
        await decoder.cut(scan, 0, 1, tmp_path / "missing" / "b.mp4")
    assert sorted(file.name for file in tmp_path.iterdir()) == ["a.mp4", "b.mp4"]
    assert (tmp_path / "b.mp4").read_text() == "mine"


@pytest.mark.parametrize("name", ["screenshot.png", "shape-changes.ts", "clean-aperture.mov"])
async def test_a_stored_scan_comes_back_whole_or_not_at_all(decoder, name):
    scan = await decoder.scan(CONFORMANCE.with_name("field-videos") / name)
    data = pack_scan(scan)
    again = unpack_scan(data, scan.path)
    assert (again, repr(again.track)) == (scan, repr(scan.track))
    assert unpack_scan(data[:-9], scan.path) is None
