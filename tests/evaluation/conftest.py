import numpy as np
import pytest

from tests.support.roles import COLOURS
from tests.support.videos import write_video

QUERIES = """source,edit,target
red.mp4,make it blue,blue.mp4
blue.mp4,turn the whole of this picture green and leave the rest as it is,green
green.mp4,make it red,red.mp4
red.mp4,keep it red,red.mp4;orange.mp4
white.mp4,"=1+1 <script>alert(1)</script> make it blue",yellow.mp4
white.mp4,make it purple,purple.mp4
black.mp4,make it much darker and give it the warm glow of a sunset,orange.mp4
"""


@pytest.fixture(scope="session")
def colours(tmp_path_factory):
    """A folder with a clip of each colour, and queries.csv."""
    folder = tmp_path_factory.mktemp("colours")
    for name, colour in COLOURS.items():
        # The green clip is long enough that a gallery would split it.
        write_video(
            folder / f"{name}.mp4",
            [np.full((36, 64, 3), colour, np.uint8)] * (70 if name == "green" else 4),
            rate=1,
        )
    (folder / "queries.csv").write_text(QUERIES)
    return folder
