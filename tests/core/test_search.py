import asyncio
import dataclasses

import numpy as np
import pytest

from cascade.errors import DeadlineError, ModelError
from cascade.evaluation.tuning.replay import Record, RecordedRoles
from cascade.policy import PRESETS, Policy
from cascade.search.method import search

TERSE, DENSE = "in snow", "the same dog, but now it runs over fresh snow at dusk"
# Takes every stage, and each changes the order: abc, then bac, then cba, then bca.
RECORD = {
    "id": "q",
    "source": "source",
    "edit": DENSE,
    "similarities": {"a": 0.6, "b": 0.5, "c": 0.4},
    "edit_scores": {"a": 0.5, "b": 0.6, "c": 0.1},
    "description_scores": {"a": 0.1, "b": 0.8, "c": 0.9},
    "descriptions": ["A dog in snow."],
    "verdicts": {"a": "no", "b": "yes", "c": "no"},
}


class Watched(RecordedRoles):
    """Notes each call, and never answers the ones that `hangs` picks."""

    def __init__(self, hangs=lambda role, *arguments: False, **changes):
        super().__init__(Record(**RECORD | changes))
        self.hangs, self.calls, self.cancelled = hangs, [], []

    async def note(self, role, *arguments):
        self.calls.append((role, *arguments))
        try:
            await asyncio.sleep(3600 if self.hangs(role, *arguments) else 0)
        except asyncio.CancelledError:
            self.cancelled.append(role)
            raise

    def arguments(self, role):
        return [call[1:] for call in self.calls if call[0] == role]

    async def embed_query(self, source, text):
        await self.note("embed", source is not None, text)
        return np.array([source is not None, text is not None], np.float32) * 3

    async def nearest(self, vector, count):
        await self.note("search", vector.tolist())
        return await super().nearest(vector, count)

    async def score(self, text, source, candidates):
        await self.note("rerank", text, source is not None, [candidate.view.pack for candidate in candidates])
        return await super().score(text, source, candidates)

    async def describe(self, source, edit):
        await self.note("describe", source.view.pack, source.view.timestamps, edit)
        return await super().describe(source, edit)

    async def verify(self, source, edit, candidate):
        await self.note("verify", source.view.pack, candidate.view.pack, edit, candidate.clip)
        return await super().verify(source, edit, candidate)

    async def run(self, seconds=None, on_ranking=None, **policy):
        job = dataclasses.replace(self.job(Policy(**policy)), seconds=seconds)
        return await search(job, self, self.models, on_ranking=on_ranking)


def order(result):
    return "".join(hit.id for hit in result.results)


async def test_each_stage_sees_its_own_frames_and_text():
    roles = Watched()
    await roles.run()
    assert roles.arguments("embed") == [(True, DENSE)]
    assert roles.arguments("rerank") == [(text, False, ["novelty-15-256"] * 3) for text in (DENSE, "A dog in snow.")]
    assert roles.arguments("describe") == [("novelty-15-256", True, DENSE)]
    assert roles.arguments("verify") == [("novelty-15-512", "novelty-15-512", DENSE, clip) for clip in "cb"]


async def test_the_trace_explains_the_result():
    result = await Watched().run()
    first = result.results[0]
    assert (first.id, first.similarity, first.relevance, first.verdict) == ("b", 0.5, 0.8, "yes")
    assert first.ranks == {"embedding": 2, "reranked": 2}
    assert result.trace.calls == {"embed": 1, "describe": 1, "rerank": 6, "verify": 2}
    assert set(result.trace.seconds) == {"embed", "search", "rerank", "describe", "verify", "total"}
    assert [(gate.name, round(gate.value, 3), gate.threshold, gate.holds) for gate in result.trace.gates] == [
        ("terse", 12, 10, False),
        ("bypass", 0.1, 0.25, False),
        ("late_floor", 0.6, 0.25, True),
        ("late_margin", 0.167, 0.5, True),
        ("verify_floor", 0.9, 0.15, True),
        ("cluster", 0.111, 0.25, True),
    ]


async def test_a_hit_has_a_reranked_rank_only_if_a_reranker_gave_the_order():
    seen = []
    await Watched().run(on_ranking=seen.append)
    unranked = [
        seen[0],
        await Watched().run(rerank="off"),
        await Watched().run(bypass_margin=0),
        await Watched(edit_scores={"a": None, "b": None, "c": None}).run(),
    ]
    for result in unranked:
        assert [hit.ranks for hit in result.results] == [{"embedding": rank} for rank in (1, 2, 3)]
    assert all(hit.ranks.keys() == {"embedding", "reranked"} for hit in seen[1].results)


async def test_each_earlier_ranking_is_announced_and_stays_as_it_was():
    seen = []
    final = await Watched().run(on_ranking=seen.append)
    assert [(order(result), result.trace.ranking, result.trace.checked) for result in [*seen, final]] == [
        ("abc", "embedding", []),
        ("bac", "reranked", []),
        ("cba", "reranked", []),
        ("bca", "final", ["c", "b"]),
    ]


@pytest.mark.parametrize(
    ("hangs", "expected", "stage"),
    [
        (lambda role, *rest: role == "rerank", "abc", "rerank"),
        (lambda role, *rest: role == "describe", "bac", "describe"),
        (lambda role, *rest: role == "rerank" and rest[0] != DENSE, "bac", "rerank"),
        (lambda role, *rest: role == "verify" and rest[-1] == "b", "cba", "verify"),
    ],
)
async def test_a_deadline_gives_the_best_ranking_so_far_and_stops_the_work(hangs, expected, stage):
    roles = Watched(hangs)
    result = await roles.run(seconds=0.5)
    assert order(result) == expected
    assert [(cut.stage, cut.reason) for cut in result.trace.degraded] == [(stage, "deadline")]
    assert roles.cancelled == [stage]


async def test_a_deadline_before_any_ranking_is_an_error():
    with pytest.raises(DeadlineError):
        await Watched(lambda role, *rest: role == "search").run(seconds=0.01)


async def test_a_cancelled_search_cancels_its_model_calls():
    roles = Watched(lambda role, *rest: True, edit=TERSE)
    task = asyncio.create_task(roles.run())
    while len(roles.calls) < 2:
        await asyncio.sleep(0)
    task.cancel()
    await asyncio.wait([task])
    assert task.cancelled()
    assert sorted(roles.cancelled) == ["describe", "embed"]


async def test_a_bypass_cancels_the_early_description():
    roles = Watched(lambda role, *rest: role == "describe", edit=TERSE, similarities={"a": 0.9, "b": 0.1})
    trace = (await roles.run()).trace
    assert (trace.bypassed, trace.decomposed, trace.degraded, roles.cancelled) == (True, None, [], ["describe"])


async def test_a_description_equal_to_the_edit_scores_no_pair_twice():
    roles = Watched(descriptions=[f'"{DENSE}"'])
    assert (await roles.run()).trace.decomposed == "late"
    assert len(roles.arguments("rerank")) == 1


@pytest.mark.parametrize("scores", [[0.5, float("nan"), 0.1], [0.5], RuntimeError("boom"), TimeoutError()])
async def test_an_unusable_reranker_answer_is_a_failure(scores):
    class Broken(Watched):
        async def score(self, *arguments):
            if isinstance(scores, Exception):
                raise scores
            return scores

    result = await Broken().run()
    assert (order(result), result.results[0].relevance) == ("abc", None)
    assert [(failure.stage, failure.reason) for failure in result.trace.degraded] == [("rerank", "failed")]


@pytest.mark.parametrize("vector", [[], [0, 0], [1, float("inf")]])
async def test_an_unusable_query_vector_is_an_error(vector):
    class Broken(Watched):
        async def embed_query(self, source, text):
            return np.array(vector, np.float32)

    with pytest.raises(ModelError, match="vector"):
        await Broken().run()


@pytest.mark.parametrize(
    ("changes", "policy", "roles_called", "expected"),
    [
        ({"source": None, "edit": TERSE}, {}, "embed search rerank", "bac"),
        ({"edit": None}, {}, "embed search", "abc"),
        ({"edit": TERSE}, PRESETS["fast"], "embed search", "abc"),
        ({"edit": TERSE}, PRESETS["grounded"], "embed search rerank verify", "bac"),
        ({"edit": TERSE}, {"describe": "late", "verify": "off"}, "embed search rerank describe rerank", "cba"),
        ({}, {"describe": "early", "verify": "off"}, "embed search rerank", "bac"),
        ({}, {"describe": "always", "verify": "off"}, "embed describe search rerank", "cba"),
        ({}, {"bypass_margin": 0, "rerank": "always", "describe": "off"}, "embed search rerank verify", "bac"),
        ({}, {"page_size": 1, "expand": "off", "describe": "off"}, "embed search rerank", "abc"),
        (
            {"edit_scores": {"a": 0.8, "b": 0.1, "c": 0.2}},
            {"page_size": 2, "expand": "always", "verify": "always"},
            "embed search rerank rerank verify verify verify",
            "bac",
        ),
    ],
)
async def test_query_kinds_policies_and_switches(changes, policy, roles_called, expected):
    roles = Watched(**changes)
    assert order(await roles.run(**policy)) == expected
    assert " ".join(call[0] for call in roles.calls) == roles_called


async def test_grounded_shows_the_reranker_the_source():
    roles = Watched()
    assert (await roles.run(**PRESETS["grounded"])).trace.grounded
    assert not (await Watched().run()).trace.grounded
    assert [call[:2] for call in roles.arguments("rerank")] == [(DENSE, True)]


@pytest.mark.parametrize(
    ("policy", "vector"),
    [
        ({"query": "text"}, [0, 1]),
        ({"query": "source"}, [1, 0]),
        ({"query": "fused", "text_weight": 4 / 7}, [0.6, 0.8]),
    ],
)
async def test_what_is_embedded(policy, vector):
    roles = Watched()
    await roles.run(**policy)
    assert roles.arguments("search")[0][0] == pytest.approx(vector)


async def test_the_description_can_be_embedded_too():
    roles = Watched(edit=TERSE)
    await roles.run(embed_description=True)
    assert roles.arguments("embed") == [(True, "A dog in snow.")]
    assert len(roles.arguments("describe")) == 1
