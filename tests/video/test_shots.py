import io
import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from cascade.footage import Probing, View
from cascade.settings import Settings
from cascade.settings.video import Lengths, Splitting
from cascade.video import packs
from cascade.video.scans import SECOND
from cascade.video.shots.clips import SHORTEST_SHOT, at_shots, split
from cascade.video.shots.detector import ShotDetector
from serve.deployments.arguments import public_args
from tests.support.videos import RATE, numbered, repeat_video, write_video
from tests.video.looking import CAMERAS

WIDTH, HEIGHT = 96, 54
ANY_LENGTH = Lengths(above_seconds=1)
RED, GREEN, BLUE = (1, 0.15, 0.15), (0.1, 1, 0.2), (0.1, 0.1, 1)


def shot(seed, frames, place=lambda number: (number // 2, 8)):
    """A camera that moves over a landscape of coloured blots."""
    blots = np.random.default_rng(seed).integers(0, 200, (6, 40, 3), np.uint8)
    scene = np.asarray(Image.fromarray(blots).resize((480, 72), Image.Resampling.BICUBIC))
    return [scene[top : top + HEIGHT, left : left + WIDTH].copy() for left, top in map(place, range(frames))]


def blend(one, other, share):
    return (one * (1 - share) + other * share).astype(np.uint8)


def lit(frames, colour):
    return [(frame * colour).astype(np.uint8) for frame in frames]


def relit(old, new, frames):
    """One shot, whose light changes over so many frames."""
    shares = np.clip((np.arange(100) - 49 + frames // 2) / frames, 0, 1)
    # Unlike the blots of `shot`, real things reflect some light of every colour.
    view = [blend(frame, frame[..., :1], 0.6) for frame in shot(1, 100)]
    return list(map(blend, lit(view, old), lit(view, new), shares))


def passed(number):
    """A still view, which something as high as the frame crosses."""
    in_front = (abs(np.arange(WIDTH) - WIDTH // 2 - 12 * (number - 50)) < 16)[:, None]
    return np.where(in_front, shot(2, 1)[0], shot(1, 1)[0])


def dissolve(old, new, frames):
    shares = np.linspace(0, 1, frames + 2)[1:-1]
    return [*old[:-frames], *map(blend, old[-frames:], new, shares), *new[frames:]]


def fade(old, new, frames, level=0):
    blank = [np.full_like(old[0], level)] * frames
    return dissolve(old, blank, frames) + dissolve(blank, new, frames)


async def clips_of(decoder, path, lengths=ANY_LENGTH):
    return await decoder.split(await decoder.scan(path), lengths, at_shots=True)


async def first_frames(decoder, tmp_path, frames, name="a.mp4", rate=RATE, **options):
    clips = await clips_of(decoder, write_video(tmp_path / name, frames, rate=rate, **options))
    return [round(start * rate) for start, _ in clips]


@pytest.mark.parametrize(
    "video",
    [
        {},  # Its cuts fall on frames that the first pass skips.
        {"rate": 30, "options": {"preset": "veryfast"}},
        {"rate": 5},
        {"name": "a.ts"},
        {"name": "a.avi"},
        {"pix_fmt": "yuv420p10le"},
        {"name": "a.webm", "codec": "libvpx"},
        {"name": "a.gif", "codec": "gif", "pix_fmt": "rgb8"},
    ],
    ids=str,
)
async def test_cuts_are_found_to_the_frame(decoder, tmp_path, video):
    frames = [frame for seed, length in enumerate((31, 33, 37, 35, 30)) for frame in shot(seed, length)]
    assert await first_frames(decoder, tmp_path, frames, **video) == [0, 31, 64, 101, 136]


def bordered(frame, colour, rows, columns):
    image = np.full((HEIGHT + 2 * rows, WIDTH + 2 * columns, 3), colour, np.uint8)
    image[rows : rows + HEIGHT, columns : columns + WIDTH] = frame
    return image


@pytest.mark.parametrize("colour", [0, 255, (250, 210, 225)], ids=str)
@pytest.mark.parametrize(("rows", "columns"), [(0, 96), (58, 0), (20, 40)])
async def test_changes_are_found_between_plain_borders(decoder, tmp_path, colour, rows, columns):
    frames = [bordered(frame, colour, rows, columns) for frame in shot(1, 30) + fade(shot(2, 40), shot(3, 40), 10)]
    assert await first_frames(decoder, tmp_path, frames) == [0, 30, pytest.approx(70, abs=2)]


@pytest.mark.parametrize(
    ("background", "left"),
    [(255, 0), (0, 30), (np.linspace((250, 240, 220), (170, 190, 250), HEIGHT)[:, None], 96)],
    ids=["at the edge", "off centre", "on a gradient"],
)
@pytest.mark.parametrize("axes", [(0, 1, 2, 3), (0, 2, 1, 3)], ids=["beside", "above and below"])
async def test_cuts_are_found_between_other_borders(decoder, tmp_path, background, left, axes):
    frames = np.full((60, HEIGHT, 3 * WIDTH, 3), background, np.uint8)
    frames[:, :, left : left + WIDTH] = shot(1, 30) + shot(2, 30)
    assert await first_frames(decoder, tmp_path, list(frames.transpose(axes).copy())) == [0, 30]


async def test_a_caption_on_a_border_hides_no_cut(decoder, tmp_path):
    frames = np.stack([bordered(frame, 255, 0, 96) for frame in shot(1, 30) + shot(2, 30)])
    frames[:, 4:14, 10:60:2] = 0
    assert await first_frames(decoder, tmp_path, list(frames)) == [0, 30]


async def test_an_upright_picture_between_white_borders(decoder):
    clips = await clips_of(decoder, CAMERAS / "shots" / "white-borders.mp4", Lengths())
    assert [start for start, _ in clips] == [0, 9, 18, 27, 36, 45, 54]


async def test_stage_lights_leave_one_shot(decoder):
    assert await clips_of(decoder, CAMERAS / "shots" / "stage-lights.mp4", Lengths()) == split(63, Lengths())


async def test_changes_are_found_in_coloured_light_and_under_a_caption(decoder, tmp_path):
    frames = np.stack(lit(shot(1, 30), RED) + lit(fade(shot(2, 40), shot(3, 40), 6), BLUE))
    frames[:, 44:50, 20:76] |= np.random.default_rng(0).choice(np.uint8([0, 255]), (6, 56, 1))
    # So dark a fade is only just seen beside a caption, and a lossless file keeps the encoder's noise out of it.
    found = await first_frames(decoder, tmp_path, list(frames), options={"qp": "0"})
    assert found == [0, 30, pytest.approx(70, abs=6)]


@pytest.mark.parametrize("frames", [2, 8, 25, 75])
async def test_a_dissolve_is_split_once_near_its_middle(decoder, tmp_path, frames):
    old, new = (shot(seed, 40 + frames, lambda number: (number // 8, 8)) for seed in (1, 2))
    found = await first_frames(decoder, tmp_path, dissolve(old, new, frames))
    assert found == [0, pytest.approx(40 + frames / 2, abs=1 + frames / 5)]


@pytest.mark.parametrize(("frames", "level"), [(4, 0), (25, 0), (12, 255)])
async def test_a_fade_is_split_once_at_its_bottom(decoder, tmp_path, frames, level):
    found = await first_frames(decoder, tmp_path, fade(shot(1, 60), shot(2, 60), frames, level))
    assert found == [0, pytest.approx(60, abs=2)]


def flashed(*shares):
    frames = shot(1, 100)
    frames[50 : 50 + len(shares)] = [
        blend(frame, 255, share) for frame, share in zip(frames[50:], shares, strict=False)
    ]
    return frames


BLACK = [np.zeros((HEIGHT, WIDTH, 3), np.uint8)] * 50
ONE_SHOT = {
    "white flash": lambda: flashed(1, 1, 1),
    "flash that dies away": lambda: flashed(1, 0.8, 0.6, 0.4, 0.2),
    "fade in and out": lambda: dissolve(dissolve(BLACK, shot(1, 200), 50), BLACK, 50),
    "strobe": lambda: flashed(*[0.9, 0.9, 0, 0] * 6),
    "light turned on": lambda: [frame // 3 for frame in shot(1, 50)] + shot(1, 100)[50:],
    "white light to blue": lambda: relit(1, BLUE, 1),
    "red light fades to green": lambda: relit(RED, GREEN, 25),
    "two lights change places": lambda: relit(np.linspace(RED, BLUE, WIDTH), np.linspace(BLUE, RED, WIDTH), 1),
    "a pillar passes": lambda: [passed(number) for number in range(100)],
    "fast pan": lambda: shot(1, 100, lambda number: (int(np.clip((number - 45) * 24, 0, 240)), 8)),
    "shake": lambda: shot(1, 100, lambda number: np.random.default_rng(number).integers(0, 14, 2)),
    "panel": lambda: [numbered(number) for number in range(100, 200)],
    "frames repeated": lambda: shot(1, 100, lambda number: (number // 6 * 12, 8)),
}


@pytest.mark.parametrize("name", ONE_SHOT)
async def test_what_is_no_change_of_shot(decoder, tmp_path, name):
    assert await first_frames(decoder, tmp_path, ONE_SHOT[name]()) == [0]


async def test_very_short_shots_join_a_neighbour(decoder, tmp_path):
    frames = shot(1, 5) + shot(2, 45) + shot(3, 8) + shot(4, 42) + shot(5, 6)
    assert await first_frames(decoder, tmp_path, frames) == [0, 50]


async def test_each_slide_is_a_shot(decoder, tmp_path):
    slides = [shot(seed, 1)[0] for seed in (0, 1, 2, 3, 4, 4)]
    assert await first_frames(decoder, tmp_path, slides, ticks=range(0, 600, 100)) == [0, 100, 200, 300, 400]


async def test_a_long_shot_becomes_windows_and_what_stands_still_does_not(decoder, tmp_path):
    moving = shot(1, 200)
    black, frozen = [np.zeros_like(moving[0])] * 300, shot(2, 150) + shot(2, 150)[-1:] * 300
    path = write_video(tmp_path / "a.mp4", moving + black + frozen, rate=4, options={"crf": "30", "g": "40"})
    clips = await clips_of(decoder, path)
    assert clips[:4] == [(0, 20), (15, 35), (30, 50), (50, 125)]
    assert len(clips) == 7 and clips[-1] == (pytest.approx(162, abs=0.5), 237.5)


async def test_a_long_video_is_looked_through_in_parts_that_lose_no_cut(decoder, tmp_path):
    short = write_video(tmp_path / "a.mp4", shot(1, 12) + shot(2, 8), rate=5)
    clips = await clips_of(decoder, repeat_video(short, tmp_path / "long.mp4", 70, rate=5))
    assert [start for start, _ in clips] == pytest.approx([4 * turn + at for turn in range(70) for at in (0, 2.4)])


async def test_frames_and_thumbnail_come_from_inside_a_clip(decoder, tmp_path):
    colours = [(200, 0, 0), (0, 200, 0), (0, 0, 200)]
    frames = [np.full((32, 48, 3), colour, np.uint8) for colour in colours for _ in range(41)]
    scan, view = await decoder.scan(write_video(tmp_path / "a.mp4", frames, rate=30)), View(selection="even", size=64)
    for colour, clip in zip(colours, await decoder.split(scan, ANY_LENGTH, at_shots=True), strict=True):
        sample = await decoder.sample(scan, *clip, [view], Probing(), None)
        images = [*packs.unpack(sample.packs[view.pack]).images, np.asarray(Image.open(io.BytesIO(sample.thumbnail)))]
        assert np.abs(np.stack(images).astype(int) - colour).max() < 20


def test_a_detector_remembers_no_more_of_a_longer_video():
    detector, sizes = ShotDetector(0, 20 * SECOND), []
    for second in range(2000):
        detector.add(second * SECOND, np.full((3, 18, 32), second % 200, np.uint8))
        if second % 100 == 0:
            detector.take()
            sizes.append(len(pickle.dumps(detector)))
    assert max(sizes) < 80 * 3 * 18 * 32


@given(st.floats(61, 600), st.lists(st.floats(0, 600)))
def test_clips_cover_the_video_whatever_is_found(duration, changes):
    clips = at_shots(duration, changes, [], Lengths())
    assert (clips[0][0], clips[-1][1]) == (0, duration)
    assert all(SHORTEST_SHOT <= end - start < 28 for start, end in clips)
    assert all(one[0] < following[0] <= one[1] for one, following in itertools.pairwise(clips))


@pytest.mark.parametrize(
    ("given", "shots"),
    [
        ({}, True),
        ({"above_seconds": 10}, True),
        ({"clip_seconds": 20}, False),
        ({"overlap_seconds": 0}, False),
        ({"method": None, "clip_seconds": 10}, False),
        ({"method": "windows"}, False),
        ({"method": "shots", "clip_seconds": 10}, True),
    ],
)
def test_setting_windows_means_windows_also_in_a_replica(given, shots):
    settings = Settings(splitting=given)
    copies = Settings(**settings.model_dump()), Settings(**public_args(settings))
    assert [each.splitting.at_shots for each in (settings, *copies)] == [shots] * 3
    assert Splitting(**given).at_shots == shots
