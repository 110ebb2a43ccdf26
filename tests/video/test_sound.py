"""Which sound reaches a cut and a playable copy, where a file has several tracks or many channels."""

from fractions import Fraction

import av
import numpy as np
import pytest
from av.stream import Disposition

from tests.support.videos import beep, beeps_in, numbered
from tests.video.looking import CAMERAS, cut_of

RATE = 48_000
TONES = (440, 700, 1000, 1500, 1900, 2300, 2900, 3700)


def tone(hertz, level=0.3):
    return level * np.sin(2 * np.pi * hertz * np.arange(RATE) / RATE)


def track(*channels, codec="pcm_s16le", layout=None, language="und", disposition=0):
    return np.float32(channels), codec, layout or ("mono", "stereo")[len(channels) - 1], language, disposition


def write(path, *tracks):
    """Writes a second of video with these sound tracks."""
    with av.open(str(path), "w") as output:
        video = output.add_stream("mpeg2video" if path.suffix == ".mxf" else "libx264", 25)
        video.width, video.height = 128, 72
        streams = [output.add_stream(codec, RATE, layout=layout) for _, codec, layout, _, _ in tracks]
        for stream, (*_, language, disposition) in zip(streams, tracks, strict=True):
            stream.metadata["language"], stream.disposition = language, disposition
        for number in range(25):
            output.mux(video.encode(av.VideoFrame.from_ndarray(numbered(number))))
            for stream, (samples, _, layout, _, _) in zip(streams, tracks, strict=True):
                part = np.split(samples, 25, axis=1)[number]
                frame = av.AudioFrame.from_ndarray(part.T.reshape(1, -1).copy(), "flt", layout)
                frame.sample_rate, frame.time_base, frame.pts = RATE, Fraction(1, RATE), number * RATE // 25
                output.mux(stream.encode(frame))
        for stream in (video, *streams):
            output.mux(stream.encode())
    return path


def sound_in(path, number=0):
    with av.open(str(path)) as container:
        return np.concatenate([frame.to_ndarray() for frame in container.decode(audio=number)], axis=1)


def levels(samples):
    """Returns the level of each tone that is heard in one channel."""
    spectrum = np.abs(np.fft.rfft(samples[RATE // 4 :][: RATE // 2])) / (RATE / 4)
    return {hertz: round(float(spectrum[hertz // 2]), 1) for hertz in TONES if spectrum[hertz // 2] > 0.02}


def tones_in(path):
    """Returns the tones of each track."""
    with av.open(str(path)) as container:
        count = len(container.streams.audio)
    return [sorted(levels(sound_in(path, number).sum(axis=0))) for number in range(count)]


async def both(decoder, path, folder):
    await decoder.playable(path, folder / "copy.mp4")
    return await cut_of(decoder, path, folder), folder / "copy.mp4"


async def test_two_mono_tracks_become_left_and_right(decoder, tmp_path):
    for made in await both(decoder, CAMERAS / "clips" / "left-right-tracks.mxf", tmp_path):
        assert [list(levels(channel)) for channel in sound_in(made)] == [[440], [1500]]


@pytest.mark.parametrize(
    ("name", "codec"),
    [("a.mp4", "aac"), ("a.mov", "pcm_s24le"), ("a.mkv", "libopus"), ("a.ts", "mp2"), ("a.avi", "pcm_u8")],
)
async def test_a_microphone_after_a_silent_track_keeps_its_level(decoder, tmp_path, name, codec):
    path = write(tmp_path / name, track(tone(0), tone(0), codec=codec), track(tone(1500), codec=codec))
    assert not (await decoder.scan(path)).plays_in_browsers
    for made in await both(decoder, path, tmp_path):
        assert [levels(channel) for channel in sound_in(made)] == [{1500: 0.3}] * 2


@pytest.mark.parametrize(
    ("name", "tracks"),
    [
        ("a.mxf", [track(tone(hertz, 0.9)) for hertz in TONES]),
        ("a.mkv", [track(*(tone(hertz, 0.9) for hertz in TONES), layout="7.1")]),  # Matroska names no PCM channels.
    ],
)
async def test_eight_loud_microphones_are_all_heard_and_do_not_clip(decoder, tmp_path, name, tracks):
    cut = await cut_of(decoder, write(tmp_path / name, *tracks), tmp_path)
    assert tones_in(cut) == [list(TONES)]
    assert np.abs(sound_in(cut)).max() < 1.05


async def test_mixed_tracks_stay_in_step(decoder, tmp_path):
    path = write(tmp_path / "a.mov", track(beep(0.3, 1), tone(0)), track(beep(0.7, 1), tone(0), codec="aac"))
    cut = await cut_of(decoder, path, tmp_path, 0.2, 0.8)
    assert beeps_in(cut) == pytest.approx([0.1, 0.5], abs=0.002)
    with av.open(str(cut)) as container:
        assert container.streams.audio[0].duration / RATE == pytest.approx(0.6, abs=0.002)


async def test_copies_of_one_track_are_no_louder_than_it(decoder, tmp_path):
    path = write(tmp_path / "a.mkv", *[track(tone(440), tone(700), codec="aac")] * 3)
    assert [levels(it) for it in sound_in(await cut_of(decoder, path, tmp_path))] == [{440: 0.3}, {700: 0.3}]


@pytest.mark.parametrize(
    ("name", "other"),
    [
        *((name, track(tone(1500), codec="aac", language="fra")) for name in ("a.mp4", "a.mkv", "a.ts")),
        ("a.mkv", track(tone(1500), language="eng", disposition=Disposition.comment)),
        ("a.mp4", track(*[tone(1500)] * 6, codec="aac", layout="5.1", language="eng")),
    ],
)
async def test_an_alternative_is_a_further_track_of_a_cut(decoder, tmp_path, name, other):
    main = track(tone(440), codec="aac", language="eng", disposition=Disposition.default)
    cut, copy = await both(decoder, write(tmp_path / name, main, other), tmp_path)
    assert (tones_in(cut), tones_in(copy)) == ([[440], [1500]], [[440]])
    with av.open(str(cut)) as container:
        found = [(it.language, bool(it.disposition & Disposition.default)) for it in container.streams.audio]
    assert found == [("eng", True), (other[3], False)]


async def test_the_default_language_comes_first(decoder, tmp_path):
    tracks = track(tone(440), language="eng"), track(tone(1500), language="fra", disposition=Disposition.default)
    assert tones_in(await cut_of(decoder, write(tmp_path / "a.mkv", *tracks), tmp_path)) == [[1500], [440]]


async def test_loud_surround_does_not_clip(decoder, tmp_path):
    for made in await both(decoder, CAMERAS / "clips" / "loud-5.1.mkv", tmp_path):
        assert 0.15 < np.abs(sound_in(made)).max() < 1


async def test_surround_keeps_its_sides_and_leaves_out_the_bass(decoder, tmp_path):
    path = write(tmp_path / "a.mkv", track(*(tone(hertz, 0.95) for hertz in TONES), codec="flac", layout="7.1"))
    sound = sound_in(await cut_of(decoder, path, tmp_path))
    assert [list(levels(channel)) for channel in sound] == [[440, 1000, 1900, 2900], [700, 1000, 2300, 3700]]
    assert np.abs(sound).max() < 1
