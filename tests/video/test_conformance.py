import json

import numpy as np
import pytest

from cascade.errors import VideoError
from cascade.settings.limits import Limits
from cascade.video.selection import by_novelty
from tests.support.videos import CONFORMANCE, FIELD_VIDEOS
from tests.video.looking import look, numbers, sample_of


def cases(file):
    return [json.loads(line) for line in file.read_text(encoding="utf-8").splitlines()]


VIDEOS = cases(CONFORMANCE / "expected.jsonl")


@pytest.mark.parametrize("case", cases(CONFORMANCE.parent / "frame-selection.jsonl"), ids=lambda case: case["name"])
def test_novelty_selection(case):
    assert by_novelty(case["novelty"], case["budget"], case["mix"]) == case["expected"]


@pytest.mark.parametrize(("selection", "budget"), [("even", 15), ("novelty", 15), ("even", 256)])
@pytest.mark.parametrize("case", [case for case in VIDEOS if "frames" in case], ids=lambda case: case["what"])
async def test_frames_are_upright_in_shape_and_on_time(decoder, case, selection, budget):
    truth = {int(number): time for number, time in case["frames"].items()}
    frames = await look(decoder, CONFORMANCE / case["file"], selection=selection, size=256, budget=budget)
    seen = numbers(frames)
    assert frames.images.shape[1:] == (144, 256, 3)
    assert frames.times == pytest.approx([truth[number] for number in seen], abs=1e-3)
    assert (np.diff(seen) > 0).all()
    if selection == "even":
        assert (len(seen), seen[0], seen[-1]) == (min(budget, len(truth)), min(truth), max(truth))
    else:
        assert len(seen) == min(15, max(1, round(8 * frames.duration)))


@pytest.mark.parametrize("case", [case for case in VIDEOS if "refuse" in case], ids=lambda case: case["what"])
async def test_a_refusal_names_its_cause(decoder, case):
    with pytest.raises(VideoError, match=case["refuse"]):
        await decoder.scan(CONFORMANCE / case["file"])


@pytest.mark.parametrize("case", cases(FIELD_VIDEOS / "expected.jsonl"), ids=lambda case: case["file"])
async def test_files_that_other_tools_misread(decoder, case):
    """Each file is read whole and in parts, under the default limits."""
    limits, truth = Limits(), {int(number): time for number, time in case["frames"].items()}
    scan = await decoder.scan(
        FIELD_VIDEOS / case["file"], max_seconds=limits.video_seconds, max_pixels=limits.frame_pixels
    )
    assert scan.warnings == ()
    assert scan.duration == pytest.approx(case.get("duration", scan.duration), abs=1e-3)
    times = sorted(truth.values())
    starts = sorted({times[len(times) * share // 7] for share in (0, 3, 6)}, reverse=True)
    for start, budget in [(0, 256), *((start, 5) for start in starts if len(times) > 1)]:
        frames, sample = await sample_of(decoder, scan, start, size=256, budget=budget)
        seen, left = numbers(frames), [number for number, time in truth.items() if time >= start]
        assert (frames.images.shape[1:], sample.warnings) == ((144, 256, 3), ())
        assert np.add(frames.times, start) == pytest.approx([truth[number] for number in seen], abs=1e-3)
        assert (len(seen), seen[0], seen[-1]) == (min(budget, len(left)), left[0], left[-1])
