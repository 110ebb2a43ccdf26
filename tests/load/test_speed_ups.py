"""Sharing, caching, affinity and working ahead, with injected models.

The conformance cases run under each of these, and under all together. They hold no pixels, so other tests show that the
caches of uploads and of the vision tower's output give the same frames and scores.
"""

import asyncio
import random
from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import pytest

from cascade.errors import ModelError
from cascade.evaluation.tuning.replay import Record, RecordedRoles
from cascade.footage import Footage, FramePolicy
from cascade.policy import Policy
from cascade.roles import Models
from cascade.search.method import search
from serve.calls.answers import SharedModels
from serve.calls.lookahead import IdleLookahead
from serve.calls.remote_roles import RemoteReranker
from serve.calls.workload import Reply, Workload
from tests.service.test_pools import pool_of
from tests.support.routing import CASES, outcome

VIEW = FramePolicy().rerank
A, B, C = (Footage(name, name, VIEW) for name in "abc")


async def shared(models, size=1 << 20, identity=lambda role: "model"):
    async def for_policy(policy, has_source):
        return models

    return await SharedModels(SimpleNamespace(for_policy=for_policy), size, identity).for_policy(Policy(), True)


class Replicas:
    """Takes Ray's place, and answers calls out of order."""

    def __init__(self, roles, count):
        self.pool, self._roles, self._delays = pool_of(count), roles, random.Random(0)
        self.pairs, self.calls = Counter(), 0

    async def call_on(self, replica, method, text, source, pages):
        self.pairs[replica] += sum(map(len, pages))
        self.calls += 1
        for _ in range(self._delays.randrange(20)):
            await asyncio.sleep(0)
        scoring = (self._roles.score(text, source, page) for page in pages)
        return Reply(await asyncio.gather(*scoring, return_exceptions=True), 0, "model")


async def replayed(case, speed_ups):
    """Returns the results, and the pairs that reached each replica."""
    roles = RecordedRoles(Record.model_validate(case))
    replicas = Replicas(roles, 4 if {"affinity", "ahead"} & speed_ups else 1)
    models = replace(roles.models, reranker=RemoteReranker(replicas, 0))
    models = await shared(models) if {"sharing", "caching"} & speed_ups else models
    lookahead = IdleLookahead(replicas.pool, pool_of(1), 5, 16) if "ahead" in speed_ups else None

    def run():
        return search(roles.job(Policy()), roles, models, lookahead=lookahead)

    results = await asyncio.gather(*(run() for _ in range(2 if "sharing" in speed_ups else 1)))
    # The first search needed two tries for its description. A repeat gets it from the cache at once.
    second_try = results[0].trace.decomposed == "late" and results[0].trace.calls["describe"] > 1
    if "caching" in speed_ups and not second_try:
        roles._descriptions_given = 0
        results.append(await run())
    return results, replicas.pairs


@pytest.mark.parametrize("speed_ups", ["affinity", "ahead", "sharing", "caching", "affinity ahead sharing caching"])
async def test_each_speed_up_leaves_the_conformance_outcomes_unchanged(speed_ups):
    searches, pairs, plain_pairs, used = 0, 0, 0, set()
    for case in CASES:
        (plain,), plainly = await replayed(case, set())
        results, scored = await replayed(case, set(speed_ups.split()))
        for result in results:
            assert outcome(result) == case["expected"], case["id"]
            assert (result.results, result.trace.gates) == (plain.results, plain.trace.gates), case["id"]
            assert [fault.stage for fault in result.trace.degraded] == [fault.stage for fault in plain.trace.degraded]
        searches, pairs, plain_pairs = searches + len(results), pairs + scored.total(), plain_pairs + plainly.total()
        used |= set(scored)
    was_at_work = {
        "affinity": len(used) == 4,
        "ahead": pairs > plain_pairs,
        "sharing": searches > 1.5 * len(CASES) and pairs < 1.5 * plain_pairs,
    }
    assert all(was_at_work.get(name, was_at_work["sharing"]) for name in speed_ups.split())


class Cleanup:
    """Answers once `go` is set. Clip c cannot be scored."""

    def __init__(self, reply="yes"):
        self.go, self.asked, self.cancelled, self.reply = asyncio.Event(), [], 0, reply
        self.models = Models(self, self, self, self)

    async def score(self, text, source, candidates):
        await self._wait("".join(candidate.clip for candidate in candidates))
        if C in candidates:
            raise ModelError("c is gone")
        return [self.reply if isinstance(self.reply, float) else ord(clip.clip) / 1000 for clip in candidates]

    async def describe(self, *question):
        await self._wait("generation")
        return self.reply

    verify = embed_query = describe

    async def _wait(self, what):
        self.asked.append(what)
        try:
            await self.go.wait()
        except asyncio.CancelledError:
            self.cancelled += 1
            raise


async def started(*calls):
    tasks = [asyncio.create_task(call) for call in calls]
    for _ in range(50):
        await asyncio.sleep(0)
    return tasks


async def test_shared_work_outlives_one_caller_and_ends_with_the_last():
    held = Cleanup()
    reranker = (await shared(held.models)).reranker
    first, second, third = await started(*(reranker.score("x", None, page) for page in ([A], [B, A], [C])))
    first.cancel(), third.cancel()
    # It arrives while the call for its clip is still being cancelled.
    (newcomer,) = await started(reranker.score("x", None, [C]))
    held.go.set()
    assert await second == [0.098, 0.097]
    with pytest.raises(ModelError):
        await newcomer
    assert (held.asked, held.cancelled) == (["a", "b", "c", "c"], 1)


async def test_a_failure_reaches_only_those_who_asked_for_it_and_is_not_kept():
    held = Cleanup()
    reranker = (await shared(held.models)).reranker
    calls = await started(*(reranker.score("x", None, page) for page in ([A, C], [A, C], [A])))
    held.go.set()
    first, second, third = await asyncio.gather(*calls, return_exceptions=True)
    assert (type(first), type(second), third, held.asked) == (ModelError, ModelError, [0.097], ["ac", "a"])
    with pytest.raises(ModelError):
        await reranker.score("x", None, [C])
    assert held.asked[-1] == "c"


async def test_pages_that_start_together_share_a_call_but_neither_failure_nor_cancellation():
    held = Cleanup()
    replicas = Replicas(held, 1)
    reranker = RemoteReranker(replicas, 0)
    left, failing, needed = await started(*(reranker.score("x", None, [clip]) for clip in (A, C, B)))
    left.cancel()
    held.go.set()
    assert (await needed, replicas.calls) == ([0.098], 1)
    with pytest.raises(ModelError):
        await failing
    held.go.clear()
    for abandoned in await started(*(reranker.score("x", None, [clip]) for clip in (A, B))):
        abandoned.cancel()
    await started()
    assert (held.cancelled, replicas.pool.backlog) == (2, 0)


@pytest.mark.parametrize(
    ("method", "question", "good", "bad"),
    [
        ("score", ("x", None, [A]), 0.5, float("nan")),
        ("describe", (A, "x"), "a dog", ' "" '),
        ("verify", (A, "x", B), "No.", "perhaps"),
    ],
)
async def test_only_usable_answers_are_kept(method, question, good, bad):
    for reply, calls in ((good, 1), (bad, 2)):
        held = Cleanup(reply)
        held.go.set()
        ask = getattr((await shared(held.models)).reranker, method)
        await ask(*question), await ask(*question)
        assert len(held.asked) == calls


async def test_an_answer_is_keyed_by_all_that_shapes_it():
    held, model = Cleanup(), ["old"]
    held.go.set()
    roles = (await shared(held.models, identity=lambda role: model[0])).reranker
    changes = {"size": 128}, {"budget": 4}, {"selection": "even"}, {"timestamps": True}
    clips = [A, replace(A, key="replaced"), *(replace(A, view=VIEW.model_copy(update=change)) for change in changes)]
    for model[0] in ("old", "old", "new"):
        for text in ("x", "X"):
            for clip in clips:
                await roles.describe(clip, text)
                for other in clips:
                    await roles.score(text, other, [clip]), await roles.verify(other, text, clip)
                await roles.score(text, None, [clip])
    assert len(held.asked) == 2 * 2 * len(clips) * (2 + 2 * len(clips))


async def test_the_cache_is_bounded_in_bytes():
    held = Cleanup("word " * 600)
    held.go.set()
    describer = (await shared(held.models, size=8000)).describer
    for edit in "abcca":
        await describer.describe(A, edit)
    assert len(held.asked) == 4
    held.reply = "word " * 2000
    assert [await describer.describe(B, "x") for _ in range(2)] == [held.reply] * 2
    assert len(held.asked) == 6


def test_other_callers_work_stops_the_lookahead_too():
    rerankers, generators = pool_of(100), pool_of(1)
    lookahead = IdleLookahead(rerankers, generators, 5, 16)
    for load, room in ((5, False), (0, True)):
        for _ in range(8):
            rerankers.heard("replica-0", load), generators.heard("replica-0", load)
        assert (lookahead.pages(1) > 1, lookahead.verdicts() > 1) == (room, room)


async def test_a_replica_counts_finished_items_and_only_its_busy_time():
    workload = Workload()
    with workload.holding(2), pytest.raises(ModelError), workload.holding(3):
        await asyncio.sleep(0.02)
        assert workload.items == 5
        raise ModelError("failed")
    seconds, items = workload.take_totals()
    assert seconds >= 0.015 and items == 2
    assert workload.take_totals() == (0, 0)
