import asyncio
import time

import numpy as np
import pytest

from benchmarks.service.overhead import stretches
from cascade.footage import Footage, FramePolicy
from loadtests.capacity import calls_of_mix
from loadtests.mixes import MIXES
from loadtests.report import Routing
from loadtests.scripts import description, script, script_of
from loadtests.simulated import SimulatedModel
from tests.load.helpers import trace_of

CLIP = Footage("target-0", "key", FramePolicy().rerank)


@pytest.mark.parametrize("name", MIXES)
async def test_the_real_gates_make_the_papers_mix_of_the_simulated_scores(name):
    queries = [script(name, number, scale=0) for number in range(400)]
    traces = [await trace_of(query) for query in queries]
    routing, mix = Routing.of(traces), MIXES[name]
    for route in ("bypassed", "expanded", "described", "verified"):
        assert routing.shares[route] == pytest.approx(getattr(mix, route), abs=0.03)
    assert routing.extra_pages == pytest.approx(mix.extra_pages, abs=0.5)
    assert not any(trace.degraded for trace in traces)
    assert [trace.calls["rerank"] for trace in traces] == [query.pairs for query in queries]
    assert routing.calls == pytest.approx(calls_of_mix(name), rel=0.05, abs=0.02)


@pytest.mark.parametrize("text", ["make it night", "", "dense 1 x", "\ud800", script("webvid", 7, 1e-3).edit("run")])
def test_any_edit_has_a_script_which_its_description_shares(text):
    assert script_of(text) == script_of(description(text))


async def test_a_replica_takes_one_item_at_a_time_and_sixteen_generations():
    """This asserts only lower bounds, which a slow machine cannot break."""
    model, edit, start = SimulatedModel(), script("dense", 0, scale=0.1).edit("run"), time.monotonic()
    await asyncio.gather(*(model.score(edit, None, [CLIP] * 5) for _ in range(20)))
    assert time.monotonic() - start >= 0.1 * 100 * 0.015
    start = time.monotonic()
    await asyncio.gather(*(model.describe(CLIP, edit) for _ in range(17)))
    assert time.monotonic() - start >= 0.1 * 2 * 2 - 0.01


def test_time_in_which_models_overlap_counts_once():
    work = np.array([[0, 2, 0], [1.5, 3, 0], [1.6, 1.7, 0], [5, 9, 0], [5.001, 5.5, 0], [20, 30, 0]])
    assert stretches(work, 1, 6) == [(2, 1), (1, 2)]
