"""Finding the speech in a video, with the real voice detector."""

import numpy as np
import pytest

from cascade.video.speech.utterances import RATE, WINDOW
from tests.support.speech import music, spoken, talking_video, write_tracks
from tests.support.videos import FIELD_VIDEOS, join_videos, write_video

SAID = spoken([1], 6)
SILENCE = np.zeros_like(SAID)


@pytest.fixture
def find(decoder, tmp_path):
    async def find(path):
        return await decoder.find_speech(await decoder.scan(path), tmp_path / "samples")

    return find


def starts(utterances):
    """An utterance begins a quarter of a second before its first word."""
    return [round(utterance.start / RATE + 0.25) for utterance in utterances]


@pytest.mark.parametrize(
    ("tracks", "expected"),
    [
        pytest.param([SAID], [1], id="plain"),
        pytest.param([SAID / 200], [1], id="faint"),
        pytest.param([SILENCE, SAID], [1], id="on-the-second-track"),
        pytest.param([[SAID, -SAID]], [1], id="in-opposite-phase"),
        pytest.param([[music(6), SAID / 50]], [1], id="drowned-by-the-other-channel"),
        pytest.param([[SILENCE, SILENCE, SAID, SILENCE, SILENCE, SILENCE]], [1], id="surround"),
        pytest.param([SAID, SAID / 3], [1], id="on-two-tracks"),
        pytest.param([spoken([3]), SAID], [1, 3], id="two-speakers"),
        pytest.param([music(6), SILENCE], [], id="music-and-silence"),
    ],
)
async def test_speech_is_found_once_wherever_it_is(find, tmp_path, tracks, expected):
    utterances = await find(write_tracks(tmp_path / "video.mkv", tracks))
    assert starts(utterances) == expected
    assert all(2 < it.length / RATE < 3.2 and np.ptp(it.read(tmp_path / "samples") / 1) > 30_000 for it in utterances)


async def test_a_video_without_sound_and_a_photo_have_no_speech(find, tmp_path):
    assert await find(write_video(tmp_path / "mute.mp4")) == await find(FIELD_VIDEOS / "screenshot.png") == []


async def test_times_count_from_the_first_frame_and_across_a_break(find, tmp_path):
    parts = [talking_video(tmp_path / f"{clock}.ts", [at], starts=clock) for at, clock in ((1, 900), (2, 30))]
    assert starts(await find(join_videos(tmp_path / "joined.ts", parts))) == [1, 8]


async def test_speech_is_whole_across_pieces_and_cut_to_fit_a_window(find, tmp_path):
    without_a_pause = 1 + 2.4 * np.arange(15)
    *long, across = await find(talking_video(tmp_path / "long.mov", [*without_a_pause, 59], 64, codec="pcm_s16le"))
    assert len(long) == 2 and long[0].end == long[1].start and long[0].length <= WINDOW
    assert starts([across]) == [59] and across.length > 2.3 * RATE
