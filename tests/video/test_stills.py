"""Photos and animations of every usual sort."""

import io
import struct

import numpy as np
import pillow_heif
import pytest
from PIL import Image, ImageCms, ImageOps

from cascade.errors import LimitError, VideoError
from tests.support.videos import numbered
from tests.video.looking import look, numbers, sample_of
from tests.video.test_pictures import BT709_TO_BT2020, pq

pillow_heif.register_heif_opener()

COLOURS = np.array([(180, 70, 70), (70, 170, 80), (60, 70, 190), (128, 128, 128)])
BEST = {"quality": 100, "lossless": True}
D50 = (0.9642, 1, 0.8249)
# sRGB's primaries, adapted to D50.
RED, GREEN, BLUE = (0.4361, 0.2225, 0.0139), (0.3851, 0.7169, 0.0971), (0.1431, 0.0606, 0.7141)
LINEAR = b"curv" + bytes(8)


def fixed(*values):
    return struct.pack(f">{len(values)}i", *(round(65536 * value) for value in values))


def profile(space, tags, connection=b"XYZ "):
    """A version 2 ICC profile."""
    tags, table, data = {b"wtpt": D50, **tags}, b"", b""
    for name, value in tags.items():
        value = value if isinstance(value, bytes) else b"XYZ " + bytes(4) + fixed(*value)
        table += struct.pack(">4sII", name, 132 + 12 * len(tags) + len(data), len(value))
        data += value
    size = 132 + len(table) + len(data)
    header = struct.pack(">I4xB3x4s4s4s12x4s28x", size, 2, b"scnr", space, connection, b"acsp") + fixed(*D50)
    return header.ljust(128, b"\0") + struct.pack(">I", len(tags)) + table + data


# Its first channel is green and its second red, and its numbers are amounts of light.
SWAPPED = profile(
    b"RGB ", {b"rXYZ": GREEN, b"gXYZ": RED, b"bXYZ": BLUE, b"rTRC": LINEAR, b"gTRC": LINEAR, b"bTRC": LINEAR}
)


def light(levels):
    return ((levels / 255 + 0.055) / 1.055) ** 2.4


def striped(rows, mode=None):
    pixels = np.round(rows).astype(np.uint8).repeat(32, axis=0)[None].repeat(64, axis=0)
    return Image.frombytes(mode, pixels.shape[1::-1], pixels.tobytes()) if mode else Image.fromarray(pixels)


async def stripes(decoder, path, picture, kind, **options):
    picture.save(path, kind, **BEST | options if kind != "TIFF" else options)
    return (await look(decoder, path)).images[0, 32, 16::32].astype(int)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "photo"


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP", "TIFF", "AVIF", "HEIF"])
async def test_a_colour_profile_is_applied(decoder, path, kind):
    picture = striped(255 * light(COLOURS)[:, [1, 0, 2]])
    assert np.abs(await stripes(decoder, path, picture, kind, icc_profile=SWAPPED) - COLOURS).max() <= 7


@pytest.mark.parametrize("options", [{}, {"tile_size": 64}])
async def test_display_p3_may_be_named_without_a_profile(decoder, path, options):
    to_p3 = np.array([[0.8225, 0.1775, 0], [0.0332, 0.9668, 0], [0.0171, 0.0724, 0.9105]])
    picture = striped(255 * (1.055 * (light(COLOURS) @ to_p3.T) ** (1 / 2.4) - 0.055))
    tags = {"color_primaries": 12, "transfer_characteristics": 13, "matrix_coefficients": 6}
    assert np.abs(await stripes(decoder, path, picture, "HEIF", **tags, **options) - COLOURS).max() <= 6


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "TIFF"])
async def test_a_grey_profile_is_applied(decoder, path, kind):
    greys, grey = np.array([70, 128, 200]), profile(b"GRAY", {b"kTRC": LINEAR})
    seen = await stripes(decoder, path, striped(255 * light(greys)), kind, icc_profile=grey)
    assert np.abs(seen - greys[:, None]).max() <= 3


@pytest.mark.parametrize("kind", ["JPEG", "TIFF"])
async def test_a_profile_for_inks_is_applied(decoder, path, kind):
    """The test's CMYK profile prints every ink as black."""
    ramp, corners = bytes(range(256)), b"\xff\x80\x80" + b"\0\x80\x80" * 15
    table = b"mft1" + bytes([0, 0, 0, 0, 4, 3, 2, 0]) + fixed(*np.eye(3).flat) + ramp * 4 + corners + ramp * 3
    picture = striped([(0, 0, 0, 0), (255, 0, 0, 0), (0, 0, 255, 0)], "CMYK")
    seen = await stripes(decoder, path, picture, kind, icc_profile=profile(b"CMYK", {b"A2B0": table}, b"Lab "))
    assert np.abs(seen - [[255], [0], [0]]).max() <= 5


@pytest.mark.parametrize("kind", ["JPEG", "PNG"])
async def test_srgb_and_profiles_that_cannot_be_used_change_no_pixel(decoder, path, kind):
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    packs = []
    for embedded in (None, srgb, SWAPPED[:140], b"nonsense", profile(b"GRAY", {b"kTRC": LINEAR})):
        Image.fromarray(numbered(37, (640, 360))).save(path, kind, icc_profile=embedded)
        packs.append((await sample_of(decoder, await decoder.scan(path)))[1].packs)
    assert all(pack == packs[0] for pack in packs)


@pytest.mark.parametrize(
    ("kind", "mode", "options"),
    [("HEIF", "RGB", {}), ("HEIF", "RGB", {"tile_size": 64}), ("AVIF", "RGBA", {}), ("WEBP", "RGB", {})],
    ids=["heic", "tiled heic", "avif with alpha", "webp"],
)
@pytest.mark.parametrize("orientation", range(1, 9))
async def test_all_eight_orientations(decoder, path, kind, mode, options, orientation):
    picture = Image.fromarray(numbered(37, (130, 74))).convert(mode)
    picture.putpixel((60, 20), (110, 110, 110, 0)[: len(mode)])
    picture.getexif()[0x0112] = orientation
    upright, exif = np.asarray(ImageOps.exif_transpose(picture).convert("RGB"), int), picture.getexif().tobytes()
    if kind == "WEBP":  # Some programs keep JPEG's prefix, which Pillow takes off once.
        exif = b"Exif\0\0" + exif
    picture.save(path, kind, exif=exif, **options)
    seen = (await look(decoder, path)).images[0]
    assert seen.shape == upright.shape and np.abs(seen - upright).mean() < 6


@pytest.mark.parametrize("kind", ["PNG", "WEBP", "TIFF", "AVIF", "HEIF"])
async def test_transparency_shows_white(decoder, path, kind):
    picture = striped([(0, 255, 0, 0), (0, 0, 0, 128), (0, 0, 0, 255)])
    assert np.abs(await stripes(decoder, path, picture, kind) - [[255], [127], [0]]).max() <= 5


@pytest.mark.parametrize(
    ("mode", "options"),
    [
        *((mode, {}) for mode in ("1", "L", "LA", "P", "CMYK", "LAB")),
        *((mode, {"compression": "jpeg"}) for mode in ("RGB", "YCbCr", "CMYK")),
        ("RGB", {"big_tiff": True}),
        ("RGB", {"save_all": True, "append_images": [Image.new("RGB", (200, 200))]}),
    ],
)
async def test_kinds_of_tiff(decoder, path, mode, options):
    picture = Image.fromarray(numbered(37)).convert(mode, dither=Image.Dither.NONE)
    picture.save(path, "TIFF", **options)
    frames = await look(decoder, path)
    assert frames.times == (0,) and np.abs(frames.images - np.asarray(picture.convert("RGB"), int)).mean() < 6


@pytest.mark.parametrize(
    ("kind", "white"),
    [("PNG", np.uint16(65535)), ("TIFF", np.uint16(65535)), ("TIFF", np.float32(1)), ("TIFF", np.int32(10**6))],
)
async def test_deep_greys_are_scaled_not_clipped(decoder, path, kind, white):
    levels = (np.array([0, 0.25, 0.5, 1]) * white).astype(white.dtype)
    picture = Image.fromarray(levels.repeat(32)[None].repeat(64, axis=0))
    assert np.abs(await stripes(decoder, path, picture, kind) - [[0], [64], [128], [255]]).max() <= 3


async def test_a_tiled_hdr_photo_keeps_ordinary_colours(decoder, path):
    picture = striped(255 * pq((COLOURS / 255) ** 2.4 @ BT709_TO_BT2020.T))
    tags = {"color_primaries": 9, "transfer_characteristics": 16, "matrix_coefficients": 9}
    assert np.abs(await stripes(decoder, path, picture, "HEIF", tile_size=64, **tags) - COLOURS).max() <= 12


async def test_a_photo_from_many_angles_is_one_frame(decoder, path):
    first, *others = (Image.fromarray(numbered(number)) for number in range(1, 8))
    first.save(path, "MPO", save_all=True, append_images=others)
    assert numbers(await look(decoder, path)) == [1]


@pytest.mark.parametrize(("kind", "alpha"), [("WEBP", 255), ("WEBP", 0), ("PNG", 0), ("AVIF", 255), ("AVIF", 0)])
async def test_an_animation_has_its_own_delays(decoder, path, kind, alpha):
    first, *others = pictures = [Image.fromarray(numbered(number)).convert("RGBA") for number in range(4)]
    for picture in pictures:
        picture.paste((0, 0, 0, alpha), (96, 0, 128, 16))
    first.save(path, kind, save_all=True, append_images=others, duration=[40, 2000, 100, 60])
    scan = await decoder.scan(path)
    assert scan.duration == 2.2
    for start, seen, times in [(2, [2, 3], (0.04, 0.14)), (0, [0, 1, 2, 3], (0, 0.04, 2.04, 2.14))]:
        frames, _ = await sample_of(decoder, scan, start)
        assert (numbers(frames), frames.times) == (seen, times)
        assert np.abs(frames.images[:, 8, 112].astype(int) - (255 - alpha)).max() <= 8
    await decoder.playable(path, path.with_suffix(".mp4"))
    assert numbers(await look(decoder, path.with_suffix(".mp4"))) == [0, 1, 2, 3]


@pytest.mark.parametrize(("kind", "mode"), [("JPEG", "L"), ("PNG", "1")])
async def test_a_very_large_photo_keeps_its_size_and_is_turned(decoder, path, kind, mode):
    small, exif = Image.fromarray(numbered(37)).convert(mode, dither=Image.Dither.NONE), Image.Exif()
    exif[0x0112] = 6
    small.rotate(90, expand=True).resize((4608, 8192), Image.Resampling.NEAREST).save(path, kind, exif=exif)
    scan = await decoder.scan(path, max_pixels=8192 * 4320)
    assert (scan.width, scan.height, scan.track.stored_size) == (8192, 4608, (2304, 4096))
    frames, _ = await sample_of(decoder, scan, size=128)
    assert np.abs(frames.images - np.asarray(small.convert("RGB"), int)).mean() < 6


@pytest.mark.parametrize("kind", ["JPEG", "PNG", "WEBP", "TIFF", "BMP", "GIF", "AVIF", "HEIF"])
async def test_a_still_may_be_six_times_as_large_as_a_frame(decoder, path, kind):
    Image.fromarray(numbered(37)).save(path, kind)
    assert (await decoder.scan(path, max_pixels=128 * 72 // 6)).width == 128
    with pytest.raises(LimitError, match=r"9,216 pixels.*6 times limits.frame_pixels"):
        await decoder.scan(path, max_pixels=128 * 72 // 6 - 1)


async def test_an_animation_has_the_limits_of_a_video(decoder, path):
    first, second = (Image.fromarray(numbered(number)) for number in range(2))
    first.save(path, "WEBP", save_all=True, append_images=[second], duration=1000)
    with pytest.raises(LimitError, match=r"128x72.*limits.frame_pixels"):
        await decoder.scan(path, max_pixels=128 * 72 - 1)
    with pytest.raises(LimitError, match=r"limits.video_seconds"):
        await decoder.scan(path, max_seconds=1.9)


@pytest.mark.parametrize(("kind", "options"), [("HEIF", {"tile_size": 64}), ("WEBP", {}), ("TIFF", {}), ("AVIF", {})])
async def test_damage_gives_a_picture_or_a_refusal(decoder, path, kind, options):
    Image.fromarray(numbered(37)).convert("RGBA").save(saved := io.BytesIO(), kind, **options)
    whole, chance = saved.getvalue(), np.random.default_rng(0)
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(VideoError, match="incomplete or damaged"):
        await decoder.scan(path)
    for _ in range(15):
        data = np.frombuffer(whole, np.uint8).copy()
        data[chance.integers(0, min(len(data), 600), 3)] = chance.integers(0, 256, 3)
        path.write_bytes(data)
        try:
            frames, _ = await sample_of(decoder, await decoder.scan(path, max_pixels=10**5))
        except (VideoError, LimitError) as error:
            assert "Error" not in str(error) and "crashed" not in str(error)
        else:
            assert frames.times == (0,)
