"""A source file that shows a gallery clip's own footage."""

import numpy as np
import pytest
from PIL import Image
from skimage import data

from tests.gallery.helpers import hits
from tests.support.videos import write_video


def pan(photo, left=0):
    return [np.ascontiguousarray(photo[100:196, left + step : left + step + 128]) for step in range(0, 48, 3)]


@pytest.fixture(scope="module")
def footage():
    cat = pan(data.chelsea(), 100)
    return {"cat": cat, "blue-cat": [frame[..., ::-1].copy() for frame in cat], "cup": pan(data.coffee(), 200)}


async def test_a_still_or_another_encoding_marks_its_own_clip_and_no_other(new_site, footage, tmp_path):
    engine = (await new_site()).engine()
    for name, frames in footage.items():
        write_video(tmp_path / f"{name}.mp4", frames, rate=8)
        await engine.add(tmp_path / f"{name}.mp4", name)
    Image.fromarray(footage["cat"][7]).resize((256, 192)).save(tmp_path / "still.jpg")
    write_video(tmp_path / "copy.mkv", footage["cup"], rate=8)
    write_video(tmp_path / "elsewhere.mp4", pan(data.chelsea(), 250), rate=8)

    for source, own in (("still.jpg", ["cat"]), ("copy.mkv", ["cup"]), ("elsewhere.mp4", [])):
        found = await hits(engine, "default", "blue", tmp_path / source)
        assert len(found) == 3 and [hit.id for hit in found if hit.is_source] == own
