import json
from fractions import Fraction

import av
import numpy as np
import pytest

from cascade.errors import InputError, StorageError
from cascade.video.cutting.kept_scans import pack_scan, unpack_scan
from cascade.video.cutting.ranges import RemoteFile
from cascade.video.headers.geometry import filtered
from tests.support.videos import CONFORMANCE, beep, beeps_in, frames_in, numbered, repeat_video, write_video
from tests.video.looking import CAMERAS, cut_of, remote

CASES = [
    (folder / case["file"], case)
    for folder in (CONFORMANCE, CONFORMANCE.with_name("field-videos"))
    for case in map(json.loads, (folder / "expected.jsonl").read_text("utf-8").splitlines())
    if "frames" in case
]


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


@pytest.mark.parametrize(
    ("start", "end", "first", "last"),
    [(8.02, 8.3, 200, 207), (8, 8.28, 200, 206), (7.9995, 8.01, 200, 200), (8.038, 8.039, 200, 200)],
)
async def test_a_cut_begins_with_the_frame_on_screen(decoder, tmp_path, start, end, first, last):
    found = frames_in(await cut_of(decoder, write_video(tmp_path / "a.mp4", 210), tmp_path, start, end))
    assert found.numbers == list(range(first, last + 1))
    assert found.duration == pytest.approx(len(found.numbers) / 25)


def planes_of(path):
    with av.open(str(path)) as container:
        return [frame.to_ndarray()[: frame.height].astype(float) for frame in container.decode(video=0)]


def psnr(one, other):
    return 10 * np.log10(255**2 / np.mean((one - other) ** 2))


async def test_a_still_interlaced_picture_keeps_the_lines_of_both_fields(decoder, tmp_path):
    path = CAMERAS / "clips" / "still-interlaced.mts"
    cut = await cut_of(decoder, path, tmp_path)
    assert min(psnr(*pair) for pair in zip(planes_of(path), planes_of(cut), strict=True)) > 40


@pytest.mark.parametrize("first_field", [0, 1])
@pytest.mark.parametrize(("codec", "name"), [("mpeg2video", "a.ts"), ("libx264", "a.mp4")])
async def test_a_moving_interlaced_picture_shows_its_first_field(decoder, tmp_path, codec, name, first_field):
    woven = [numbered(number) for number in range(20)]
    for number, image in enumerate(woven):
        image[1 - first_field :: 2] = numbered(255 - number)[1 - first_field :: 2]
        image[4:32:2, 64:] = 200  # These fine lines stand still.
    frames = [av.VideoFrame.from_ndarray(image).reformat(format="yuv420p") for image in woven]
    frames = [filtered(frame, ("setfield", ("tff", "bff")[first_field])) for frame in frames]
    path = write_video(tmp_path / name, frames, codec=codec, options={"flags": "+ildct+ilme", "b": "3M", "bf": "2"})
    await decoder.playable(path, tmp_path / "copy.mp4")
    cut = await cut_of(decoder, path, tmp_path, 0.2, 0.6)
    for made, numbers in ((cut, range(5, 15)), (tmp_path / "copy.mp4", range(20))):
        found, planes = frames_in(made), np.stack(planes_of(made))
        assert found.times == pytest.approx(np.arange(len(numbers)) / 25)
        assert np.abs(np.diff(planes[:, 8:28, 72:], axis=1)).mean(axis=(1, 2)).min() > 50
        # Only the last bar changes in every frame, so only there can motion be told from fine lines.
        assert [number % 2 for number in found.numbers] == [number % 2 for number in numbers]
        assert np.abs(np.diff(planes[:, 44:68, 116:], axis=1)).mean(axis=(1, 2)).max() < 10


@pytest.mark.parametrize("matrix", [1, 2, 6])
async def test_colours_and_their_tags_are_kept(decoder, tmp_path, matrix):
    path = write_video(tmp_path / "a.mp4", 3, configure=lambda it: setattr(it.codec_context, "colorspace", matrix))
    await decoder.cut(await decoder.scan(path), 0, 1, tmp_path / "cut.mp4")
    with av.open(str(path)) as original, av.open(str(tmp_path / "cut.mp4")) as cut:
        before, after = next(original.decode(video=0)), next(cut.decode(video=0))
    assert after.colorspace == before.colorspace == matrix
    assert np.abs(after.to_ndarray().astype(int) - before.to_ndarray()).mean() < 0.2


async def test_a_full_range_picture_keeps_its_matrix(decoder, tmp_path):
    image = np.full((72, 128, 3), (200, 40, 90), np.uint8)
    path = write_video(tmp_path / "a.avi", [image] * 2, codec="mjpeg", pix_fmt="yuvj420p")
    with av.open(str(path)) as original, av.open(str(await cut_of(decoder, path, tmp_path))) as cut:
        before, after = next(original.decode(video=0)), next(cut.decode(video=0))
    assert after.colorspace == before.colorspace
    assert np.abs(after.to_ndarray(format="rgb24").astype(int) - image).max() < 5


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
