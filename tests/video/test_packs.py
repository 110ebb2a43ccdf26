import io
import struct
import zlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from cascade.errors import ConflictError, StorageError
from cascade.footage import Frames
from cascade.video import contact_sheet
from cascade.video.packs import pack, unpack
from tests.support.videos import numbered
from tests.video.looking import numbers

FRAMES = Frames(np.stack([numbered(number, (64, 36)) for number in (3, 200)]), (0.0, 1 / 3), 0.5)
PACK = pack(FRAMES)


def sealed(body):
    return bytes(body) + struct.pack("<I", zlib.crc32(body))


def test_a_pack_keeps_frames_and_exact_times():
    frames = unpack(PACK)
    assert (numbers(frames), frames.times, frames.duration) == ([3, 200], FRAMES.times, 0.5)


def test_the_layout_is_the_documented_one():
    jpeg = io.BytesIO()
    Image.fromarray(numbered(9)).save(jpeg, "JPEG")
    header = b"CVFP" + struct.pack("<HHHHd", 1, 1, 128, 72, 2.5) + struct.pack("<dI", 1.25, jpeg.tell())
    frames = unpack(sealed(header + jpeg.getvalue()))
    assert (numbers(frames), frames.times, frames.duration) == ([9], (1.25,), 2.5)


def test_large_blank_frames_are_not_taken_for_a_bomb():
    assert unpack(pack(Frames(np.zeros((1, 2048, 2048, 3), np.uint8), (0.0,), 1))).images.max() == 0


def test_a_newer_format_is_refused():
    with pytest.raises(ConflictError, match="format 2"):
        unpack(sealed(PACK[:4] + b"\2" + PACK[5:-4]))


@given(st.integers(0, len(PACK) - 1), st.integers(1, 255))
def test_any_cut_or_changed_byte_is_noticed(place, change):
    for damaged in (
        PACK[:place],
        PACK[:place] + bytes([PACK[place] ^ change]) + PACK[place + 1 :],
        PACK + bytes(change),
    ):
        with pytest.raises((StorageError, ConflictError)):
            unpack(damaged)


@settings(max_examples=500)
@given(st.lists(st.tuples(st.integers(0, 60) | st.integers(0, len(PACK) - 5), st.integers(0, 255)), min_size=1))
def test_a_forged_pack_is_refused_or_consistent(changes):
    body = bytearray(PACK[:-4])
    for place, value in changes:
        body[place] = value
    try:
        frames = unpack(sealed(body), timestamps=True)
    except (StorageError, ConflictError):
        return
    assert frames.images.shape == (2, 36, 64, 3) and np.isfinite([*frames.times, frames.duration]).all()


@pytest.mark.parametrize("size", [(256, 144), (288, 512)])
def test_timestamps_are_white_on_black_at_the_top_left(size):
    grey = np.full((3, size[1], size[0], 3), 128, np.uint8)
    drawn = unpack(pack(Frames(grey, (1.234, 1.2349, 1.24), 2)), timestamps=True).images
    rows, columns = np.nonzero((drawn[0] != 128).any(axis=-1))
    assert rows.max() < size[1] / 6 and columns.max() < size[0] / 3
    assert drawn[0].max() > 245 and drawn[0].min() < 10
    assert (drawn[0] == drawn[1]).all() and (drawn[0] != drawn[2]).any()


def test_a_contact_sheet_holds_every_frame():
    images = np.stack([np.full((36, 64, 3), (255, 0, 10 * number), np.uint8) for number in range(7)])
    colours = {colour: count for count, colour in contact_sheet(Frames(images, tuple(range(7)), 7)).getcolors(9999)}
    assert [colours[255, 0, 10 * number] for number in range(7)] == [36 * 64] * 7
