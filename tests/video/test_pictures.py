"""Orientation, shape and colour."""

import io
from fractions import Fraction

import av
import numpy as np
import pytest
from PIL import Image, ImageOps

from tests.support.videos import numbered, write_video
from tests.video.looking import assert_true_times, look, numbers, sample_of

LOSSLESS = {"qp": "0"}
COLOURS = np.array([(200, 40, 40), (40, 180, 60), (50, 60, 210), (16, 16, 16), (240, 240, 240), (128, 128, 128)])
MATRICES = {5: (0.299, 0.114), 1: (0.2126, 0.0722), 9: (0.2627, 0.0593)}
BT709_TO_BT2020 = np.array([[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.0880, 0.8956]])


def write_stripes(path, signal, matrix, *, full=False, bits=8, transfer=2, primaries=2):
    """One stripe for each R'G'B' row of `signal`, coded by the standards' formulas and not by FFmpeg."""
    red, blue = MATRICES[matrix]
    luma = signal @ [red, 1 - red - blue, blue]
    chroma = np.stack([(signal[:, 2] - luma) / (2 - 2 * blue), (signal[:, 0] - luma) / (2 - 2 * red)])
    planes = np.vstack([255 * luma, 128 + 255 * chroma] if full else [16 + 219 * luma, 128 + 224 * chroma])
    planes = np.round(planes * 2 ** (bits - 8)).astype(np.uint8 if bits == 8 else np.uint16)
    pix_fmt = "yuv420p" if bits == 8 else "yuv420p10le"
    frame = av.VideoFrame(32 * len(signal), 32, pix_fmt)
    for plane, values in zip(frame.planes, planes, strict=True):
        rows = np.zeros((plane.height, plane.line_size // values.itemsize), values.dtype)
        rows[:, : plane.width] = np.repeat(values, plane.width // len(values))
        plane.update(rows)

    def tag(stream):
        for tagged in (stream.codec_context, frame):
            tagged.colorspace, tagged.color_range = matrix, 2 if full else 1
            tagged.color_trc, tagged.color_primaries = transfer, primaries

    return write_video(path, [frame], pix_fmt=pix_fmt, options=LOSSLESS, configure=tag)


async def stripes(decoder, path):
    return (await look(decoder, path)).images[0, 16, 16::32].astype(int)


def pq(light):
    power = (light * 203 / 10_000) ** (2610 / 16384)
    return ((3424 / 4096 + 2413 / 128 * power) / (1 + 2392 / 128 * power)) ** (2523 / 32)


def hlg(light):
    shown = light * 203 / 1000
    scene = shown * (shown @ [0.2627, 0.6780, 0.0593])[:, None] ** (-0.2 / 1.2)
    logarithmic = 0.17883277 * np.log(np.maximum(12 * scene - 0.28466892, 1e-9)) + 0.55991073
    return np.where(scene <= 1 / 12, np.sqrt(3 * scene), logarithmic)


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize("turns", range(4))
async def test_all_eight_orientations(decoder, tmp_path, turns, mirrored):
    stored = [np.rot90(numbered(n)[:, :: -1 if mirrored else 1], -turns).copy() for n in range(5)]
    path = write_video(tmp_path / "a.mp4", stored, configure=lambda s: s.set_display_rotation(90 * turns, mirrored))
    frames = await look(decoder, path)
    assert (frames.images.shape, numbers(frames)) == ((5, 72, 128, 3), [0, 1, 2, 3, 4])


async def test_a_turned_anamorphic_video(decoder, tmp_path):
    def configure(stream):
        stream.set_display_rotation(90)
        stream.codec_context.sample_aspect_ratio = Fraction(2)

    stored = [np.rot90(numbered(7, (128, 36)), -1).copy()]
    frames = await look(decoder, write_video(tmp_path / "a.mp4", stored, configure=configure))
    assert (frames.images.shape, numbers(frames)) == ((1, 72, 128, 3), [7])


@pytest.mark.parametrize("full", [False, True], ids=["limited", "full"])
@pytest.mark.parametrize("matrix", MATRICES, ids=["bt601", "bt709", "bt2020"])
@pytest.mark.parametrize("bits", [8, 10])
async def test_matrix_and_range(decoder, tmp_path, matrix, full, bits):
    path = write_stripes(tmp_path / "a.mp4", COLOURS / 255, matrix, full=full, bits=bits)
    assert np.abs(await stripes(decoder, path) - COLOURS).max() <= 5


@pytest.mark.parametrize("matrix", ["YCgCo", "bt2020c", "ICtCp", "smpte2085"])
async def test_a_rare_or_wrong_matrix_tag_still_gives_a_picture(decoder, tmp_path, matrix):
    options = {"x264-params": f"colormatrix={matrix}"}
    assert numbers(await look(decoder, write_video(tmp_path / "a.ts", 3, options=options))) == [0, 1, 2]


@pytest.mark.parametrize(("transfer", "curve"), [(16, pq), (18, hlg), (14, lambda light: light ** (1 / 2.4))])
async def test_hdr_and_wide_gamut_keep_ordinary_colours(decoder, tmp_path, transfer, curve):
    colours = np.array([(180, 70, 70), (70, 170, 80), (60, 70, 190), (30, 30, 30), (128, 128, 128)])
    signal = curve((colours / 255) ** 2.4 @ BT709_TO_BT2020.T)
    path = write_stripes(tmp_path / "a.mp4", signal, 9, bits=10, transfer=transfer, primaries=9)
    assert np.abs(await stripes(decoder, path) - colours).max() <= 6
    await decoder.playable(path, tmp_path / "playable.mp4")
    assert np.abs(await stripes(decoder, tmp_path / "playable.mp4") - colours).max() <= 9


@pytest.mark.parametrize(("transfer", "curve"), [(16, pq), (18, hlg)])
async def test_highlights_are_eased_not_clipped(decoder, tmp_path, transfer, curve):
    light = np.array([[0.5], [1], [2], [4.5]]) * np.ones(3)
    path = write_stripes(tmp_path / "a.mp4", curve(light), 9, bits=10, transfer=transfer, primaries=9)
    greys = (await stripes(decoder, path))[:, 1]
    assert (np.diff(greys) >= 4).all()
    assert greys[1] > 215 and greys[-1] > 245


@pytest.mark.parametrize(
    ("name", "codec", "pix_fmt"),
    [("a.mov", "prores_ks", "yuva444p10le"), ("a.webm", "libvpx-vp9", "yuva420p"), ("b.mov", "png", "rgba")],
)
async def test_transparency_shows_white(decoder, tmp_path, name, codec, pix_fmt):
    image = np.zeros((32, 64, 4), np.uint8)
    image[:, :32], image[:, 32:] = (0, 255, 0, 0), (0, 0, 0, 255)
    path = write_video(tmp_path / name, [av.VideoFrame.from_ndarray(image, "rgba")], codec=codec, pix_fmt=pix_fmt)
    assert np.abs(await stripes(decoder, path) - [[255], [0]]).max() <= 5


@pytest.mark.parametrize(
    ("size", "cap", "shown"),
    [((131, 73), 512, (131, 73)), ((1027, 577), 256, (256, 144)), ((1200, 676), 600, (600, 338))],
)
async def test_sizes_are_caps_and_may_be_odd(decoder, tmp_path, size, cap, shown):
    frames = await look(decoder, write_video(tmp_path / "a.mkv", [numbered(9, size)], codec="ffv1"), size=cap)
    assert (frames.images.shape[2:0:-1], numbers(frames)) == (shown, [9])


@pytest.mark.parametrize("size", [(1, 1), (3000, 2), (1, 700)])
async def test_slivers(decoder, tmp_path, size):
    Image.new("RGB", size, (0, 0, 250)).save(tmp_path / "a.png")
    assert np.abs((await look(decoder, tmp_path / "a.png", size=32)).images - np.array([0, 0, 250])).max() <= 5


@pytest.mark.parametrize(("codec", "name"), [("mpeg2video", "a.ts"), ("libx264", "a.mp4")])
async def test_interlaced_frames_show_one_moment(decoder, tmp_path, codec, name):
    woven = [numbered(number) for number in range(30)]
    for number, image in enumerate(woven):
        image[1::2] = numbered(255 - number)[1::2]
    options = {"flags": "+ildct+ilme", "b": "3M", "bf": "2"}
    frames = await look(decoder, write_video(tmp_path / name, woven, codec=codec, options=options))
    assert np.abs(np.diff(frames.images[:, 44:68].astype(int), axis=1)).mean() < 5
    assert_true_times(frames)


async def test_a_size_change_midstream_is_fitted_to_the_first_size(decoder, tmp_path):
    with (tmp_path / "a.ts").open("wb") as joined:
        for part, size in enumerate([(128, 72), (256, 144), (72, 72)]):
            frames = [numbered(25 * part + number, size) for number in range(25)]
            joined.write(write_video(tmp_path / "b.ts", frames, ticks=range(25 * part, 25 * part + 25)).read_bytes())
    scan = await decoder.scan(tmp_path / "a.ts")
    assert_true_times((await sample_of(decoder, scan, 0, 2))[0])
    square = (await sample_of(decoder, scan))[0].images[-1]
    assert square.shape == (72, 128, 3)
    assert square[:, :20].max() < 10 and square[:, -20:].max() < 10
    assert np.abs(square[:, 28:100].astype(int) - numbered(74, (72, 72))).mean() < 8


@pytest.mark.parametrize(("default", "expected"), [(None, 1), (2, 2)])
async def test_of_several_streams_the_default_or_else_the_largest_is_read(decoder, tmp_path, default, expected):
    with av.open(str(tmp_path / "a.mkv"), "w") as output:
        streams = [output.add_stream("ffv1", 25, width=width, height=72) for width in (64, 128, 96)]
        for index, stream in enumerate(streams):
            stream.disposition = av.stream.Disposition(index == default)
        for _ in range(3):
            for index, stream in enumerate(streams):
                output.mux(stream.encode(av.VideoFrame.from_ndarray(numbered(index, (stream.width, 72)))))
    assert numbers(await look(decoder, tmp_path / "a.mkv")) == [expected] * 3


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP", "TIFF", "AVIF"])
@pytest.mark.parametrize("orientation", range(1, 9))
async def test_a_photo_is_turned_as_its_exif_says(decoder, tmp_path, kind, orientation):
    exif = Image.Exif()
    exif[0x0112] = orientation
    Image.fromarray(numbered(37)).save(tmp_path / "photo", kind, exif=exif)
    with Image.open(io.BytesIO((tmp_path / "photo").read_bytes())) as photo:
        upright = np.asarray(ImageOps.exif_transpose(photo), int)
    frames = await look(decoder, tmp_path / "photo", selection="novelty")
    assert (frames.times, frames.images.shape[1:]) == ((0,), upright.shape)
    assert np.abs(frames.images[0] - upright).mean() < 6


@pytest.mark.parametrize(
    ("kind", "mode"),
    [("PNG", "P"), ("PNG", "L"), ("PNG", "LA"), ("PNG", "1"), ("JPEG", "CMYK"), ("BMP", "RGB"), ("GIF", "P")],
)
async def test_pictures_in_other_modes(decoder, tmp_path, kind, mode):
    picture = Image.fromarray(numbered(37)).convert(mode, dither=Image.Dither.NONE)
    picture.save(tmp_path / "photo", kind)
    frames = await look(decoder, tmp_path / "photo")
    assert np.abs(frames.images - np.asarray(picture.convert("RGB"), int)).mean() < 6


async def test_a_photo_with_a_second_picture_inside_is_one_frame(decoder, tmp_path):
    photo, depth = Image.fromarray(numbered(1)), Image.fromarray(numbered(2, (64, 36)))
    photo.save(tmp_path / "a.jpg", "MPO", save_all=True, append_images=[depth])
    assert numbers(await look(decoder, tmp_path / "a.jpg")) == [1]
