import pytest

from cascade.errors import InputError, StorageError
from tests.support.videos import CONFORMANCE, beep, beeps_in, numbered, write_video
from tests.video.looking import assert_true_times, look, numbers, sample_of


@pytest.mark.parametrize(
    ("name", "plays", "media_type"),
    [
        ("rotated.mp4", True, "video/mp4"),
        ("anamorphic.mp4", True, "video/mp4"),
        ("variable-rate.mp4", True, "video/mp4"),
        ("trimmed.mp4", True, "video/mp4"),
        ("no-count.webm", True, "video/webm"),
        ("ten-bit.mkv", False, "video/x-matroska"),
        ("animation.gif", False, "image/gif"),
    ],
)
async def test_a_copy_shows_the_same_frames_at_the_same_times(decoder, tmp_path, name, plays, media_type):
    await decoder.playable(CONFORMANCE / name, tmp_path / "copy")
    scan, copy = await decoder.scan(CONFORMANCE / name), await decoder.scan(tmp_path / "copy")
    assert (scan.plays_in_browsers, scan.media_type) == (plays, media_type)
    assert (copy.plays_in_browsers, copy.codec, copy.width, copy.height) == (True, "h264", 320, 180)
    assert copy.duration == pytest.approx(scan.duration, abs=0.001)
    (before, _), (after, _) = [await sample_of(decoder, video, size=64, budget=100) for video in (scan, copy)]
    assert (numbers(after), after.times) == (numbers(before), pytest.approx(before.times, abs=0.001))
    data = (tmp_path / "copy").read_bytes()
    assert data.index(b"moov") < data.index(b"mdat")


@pytest.mark.parametrize(
    ("name", "codec", "start"), [("a.mov", "pcm_s16le", 0), ("a.ts", "ac3", 9000), ("a.mkv", "libopus", 500)]
)
async def test_sound_stays_in_step(decoder, tmp_path, name, codec, start):
    path = write_video(tmp_path / name, 75, ticks=range(start, start + 75), sound=(codec, beep(2, 3)))
    await decoder.playable(path, tmp_path / "copy.mp4")
    assert beeps_in(tmp_path / "copy.mp4") == pytest.approx([2], abs=0.05)
    assert_true_times(await look(decoder, tmp_path / "copy.mp4"))
    assert (await decoder.scan(tmp_path / "copy.mp4")).plays_in_browsers


async def test_sound_stays_in_step_across_a_break(decoder, tmp_path):
    """The first part's sound ends a second before its picture does."""
    parts = [
        write_video(tmp_path / "a.ts", 50, ticks=range(start, start + 50), sound=("mp2", beep(0.5, 1))).read_bytes()
        for start in (9000, 100)
    ]
    (tmp_path / "a.ts").write_bytes(b"".join(parts))
    await decoder.playable(tmp_path / "a.ts", tmp_path / "copy.mp4")
    assert beeps_in(tmp_path / "copy.mp4") == pytest.approx([0.5, 2.5], abs=0.06)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.mp4", {"pix_fmt": "yuv444p"}),
        ("a.mp4", {"sound": ("ac3", beep(0, 1))}),
        ("a.webm", {"codec": "libvpx", "container_options": {"live": "1"}}),
        ("a.webm", {"codec": "libvpx", "ticks": range(500, 505)}),
    ],
)
async def test_what_browsers_cannot_play_or_seek(decoder, tmp_path, name, options):
    assert not (await decoder.scan(write_video(tmp_path / name, 5, **options))).plays_in_browsers


async def test_an_odd_size_is_made_even(decoder, tmp_path):
    await decoder.playable(write_video(tmp_path / "a.mkv", [numbered(4, (131, 73))], codec="ffv1"), tmp_path / "b")
    frames = await look(decoder, tmp_path / "b")
    assert (frames.images.shape, numbers(frames)) == ((1, 74, 132, 3), [4])


async def test_destinations_that_cannot_be_written(decoder, tmp_path):
    path = write_video(tmp_path / "a.mp4", 3)
    with pytest.raises(InputError, match="original"):
        await decoder.playable(path, path)
    with pytest.raises(StorageError, match="No such file"):
        await decoder.playable(path, tmp_path / "missing" / "b.mp4")
    assert numbers(await look(decoder, path)) == [0, 1, 2]
