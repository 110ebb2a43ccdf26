import asyncio
import io
import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from pydantic import ValidationError

from cascade.errors import ModelError
from cascade.footage import FramePolicy, Probing, View
from cascade.settings.video import Splitting
from cascade.video import FileSource, RecentSources, packs, split
from cascade.video.selection import Novelty, by_novelty, evenly, probe_count
from tests.support.videos import CONFORMANCE, number_of, numbered, repeat_video, write_video
from tests.video.looking import PixelProber, assert_true_times, numbers, sample_of

POLICY = FramePolicy()


@pytest.fixture
async def plain(decoder):
    return await decoder.scan(CONFORMANCE / "plain.mp4")


@given(st.sets(st.integers(-(10**6), 10**9), min_size=1), st.integers(1, 40))
def test_even_frames_differ_and_reach_both_ends(times, count):
    chosen = evenly(np.array(sorted(times)), count)
    assert chosen == sorted(set(chosen)) and len(chosen) == min(count, len(times))
    assert count == 1 or (chosen[0], chosen[-1]) == (0, len(times) - 1)


def test_even_frames_are_even_in_time():
    assert evenly(np.array([0, 1, 2, 3, 4, 5, 50, 100]), 3) == [0, 6, 7]
    assert evenly(np.arange(100) * 40_000, 15) == np.linspace(0, 99, 15).round().tolist()


@pytest.mark.parametrize(
    ("seconds", "frames", "probes"),
    [(0.04, 1, 1), (9.9, 999, 79), (10, 999, 40), (29.9, 999, 120), (30, 999, 60), (5, 7, 7)],
)
def test_probe_rates(seconds, frames, probes):
    assert probe_count(seconds, frames, Probing()) == probes


def test_novelty_carries_across_batches():
    novelty = Novelty()
    novelty.add([[1, 0]])
    assert novelty.values == [0]
    novelty.add([[0.6, 0.8], [0.6, 0.8]])
    novelty.add([[-0.6, -0.8]])
    assert novelty.values == pytest.approx([0.4, 0.4, 0, 2])


@given(st.lists(st.floats(0, 2), min_size=1, max_size=60), st.integers(1, 20), st.floats(0, 1))
def test_novelty_fills_its_budget(novelty, budget, mix):
    chosen = by_novelty(novelty, budget, mix)
    assert chosen == sorted(set(chosen) & set(range(len(novelty)))) and len(chosen) == min(budget, len(novelty))


@given(st.floats(0.001, 43_200))
def test_clips_cover_the_video(duration):
    clips = split(duration, Splitting())
    assert (clips[0][0], clips[-1][1]) == (0, duration)
    assert (len(clips) == 1) == (duration <= 60)
    for (start, end), (following, _) in itertools.pairwise(clips):
        assert 18 <= end - start <= 22 and end - following == pytest.approx(5)
    assert split(duration, Splitting(enabled=False)) == [(0, duration)]


def test_clips_must_advance():
    with pytest.raises(ValidationError, match="overlap_seconds"):
        Splitting(clip_seconds=5)


async def test_one_sample_serves_every_view(decoder, plain):
    prober = PixelProber()
    sample = await decoder.sample(plain, 0, 99, POLICY.views, POLICY.probe, prober)
    assert prober.batches == [(32, 144, 256, 3)]
    assert set(sample.packs) == {"even-15-512", "novelty-15-256", "novelty-15-512"}
    assert 45 <= number_of(np.asarray(Image.open(io.BytesIO(sample.thumbnail)))) <= 55
    for view in POLICY.views:
        alone = await decoder.sample(plain, 0, 4, [view], POLICY.probe, prober)
        assert alone.packs == {view.pack: sample.packs[view.pack]}


async def test_novelty_frames_gather_where_the_picture_changes(decoder, tmp_path):
    shown = [0] * 100 + list(range(1, 76)) + [75] * 65
    scan = await decoder.scan(write_video(tmp_path / "a.mp4", [numbered(number) for number in shown]))
    frames, _ = await sample_of(decoder, scan, selection="novelty")
    assert len(frames.times) == 15 and frames.times[0] >= 4 and frames.times[-1] <= 7.1
    assert numbers(frames) == [shown[round(time * 25)] for time in frames.times]


async def test_probes_that_fit_the_budget_need_no_model(decoder, plain):
    sample = await decoder.sample(plain, 1, 2.5, POLICY.views, POLICY.probe, prober=None)
    assert len(packs.unpack(sample.packs[POLICY.rerank.pack]).times) == 12


@pytest.mark.parametrize("vectors", [np.ones((3, 4)), np.zeros((32, 4)), np.full((32, 4), np.nan), np.ones(32)])
async def test_unusable_probe_vectors_are_the_models_failure(decoder, plain, vectors):
    class Broken:
        async def probe(self, images):
            return vectors

    with pytest.raises(ModelError):
        await decoder.sample(plain, 0, 4, POLICY.views, POLICY.probe, Broken())


async def test_a_long_video_whole_and_in_clips(decoder, tmp_path):
    short = write_video(tmp_path / "a.mp4", [numbered(number, (512, 288)) for number in range(64)])
    scan, prober = await decoder.scan(repeat_video(short, tmp_path / "long.mp4", 50)), PixelProber()
    whole = await decoder.sample(scan, 0, scan.duration, POLICY.views, POLICY.probe, prober)
    assert [batch[0] for batch in prober.batches] == [32] * 8
    parts = [(0, packs.unpack(pack)) for pack in whole.packs.values()]
    for start, end in split(scan.duration, Splitting())[::-2]:
        parts.append((start, (await sample_of(decoder, scan, start, end))[0]))
        assert len(pickle.dumps(scan.between(start, end))) < len(pickle.dumps(scan)) / 4
    for start, frames in parts:
        assert len(frames.times) == 15
        assert numbers(frames) == [round((start + time) * 25) % 64 for time in frames.times]


async def test_a_file_source_probes_once_and_only_on_demand(decoder, plain):
    prober = PixelProber()
    source = FileSource(decoder, plain, 0, 4, POLICY, prober)
    even = await source.footage(POLICY.embed)
    assert prober.batches == []
    assert_true_times(packs.unpack(even.pack))
    rerank, describe, verify = await asyncio.gather(*map(source.footage, POLICY.views[1:]))
    assert len(prober.batches) == 1
    assert rerank.key == describe.key and len({even.key, rerank.key, verify.key}) == 3
    other = await source.footage(View(selection="even", size=64, budget=2))
    assert numbers(packs.unpack(other.pack)) == [0, 99]


async def test_a_cancelled_caller_does_not_fail_the_others(decoder, plain):
    probing = asyncio.Event()

    class StuckOnce(PixelProber):
        async def probe(self, images):
            if not probing.is_set():
                probing.set()
                await asyncio.Future()
            return await super().probe(images)

    source = FileSource(decoder, plain, 0, 4, POLICY, StuckOnce())
    first, second = (asyncio.create_task(source.footage(view)) for view in (POLICY.describe, POLICY.verify))
    await probing.wait()
    assert_true_times(packs.unpack((await source.footage(POLICY.embed)).pack))
    first.cancel()
    assert_true_times(packs.unpack((await second).pack))


async def test_identical_sources_are_decoded_once_and_others_are_not_mistaken_for_them(decoder, plain):
    prober, recent = PixelProber(), RecentSources(1 << 24)

    def footage(content="a", end=4, recent=recent):
        return FileSource(decoder, plain, 0, end, POLICY, prober, content=content, recent=recent).footage(POLICY.rerank)

    alone = await footage(recent=None)
    assert [await footage() for _ in range(2)] == [alone] * 2 and len(prober.batches) == 2
    assert await asyncio.gather(footage("b"), footage("b")) == [alone] * 2 and len(prober.batches) == 3
    assert await footage(end=3) != alone and len(prober.batches) == 4
    small = RecentSources(10)
    assert [await footage(recent=small) for _ in range(2)] == [alone] * 2 and len(prober.batches) == 6
    elsewhere = FileSource(decoder, plain, 0, 4, POLICY, prober, content="a", recent=recent, gallery="other")
    assert (await elsewhere.footage(POLICY.rerank)).key != alone.key and len(prober.batches) == 7
