import asyncio

from hypothesis import given
from hypothesis import strategies as st

from cascade.evaluation.tuning.replay import Record, replay
from cascade.policy import Policy

scores = st.sampled_from([0.0, 0.15, 0.25, 0.5, 0.7, 1.0]) | st.floats(0, 1)
switches = st.sampled_from(["gated", "gated", "always", "off"])
policies = st.builds(
    Policy,
    rerank=st.sampled_from(["gated", "always"]),
    expand=switches,
    describe=switches | st.sampled_from(["early", "late"]),
    verify=switches,
    page_size=st.integers(1, 6),
    max_pool=st.integers(1, 15),
    cluster_size=st.integers(1, 10),
)


@st.composite
def records(draw, failures=True):
    clips = [f"v{number}" for number in range(draw(st.integers(0, 20)))]

    def table(values):
        answers = {clip: draw(values) for clip in clips}
        failed = draw(st.sets(st.sampled_from(clips), max_size=2)) if failures and clips else ()
        return answers | dict.fromkeys(failed)

    return Record(
        id="q",
        source="source",
        edit=draw(st.sampled_from(["in snow", "the same dog, but now it runs over fresh snow at dusk"])),
        similarities={clip: draw(st.floats(0.3, 0.6)) for clip in clips},
        edit_scores=table(scores),
        description_scores=table(scores),
        descriptions=draw(st.lists(st.sampled_from(["A dog.", " ", None]), min_size=2, max_size=2)),
        verdicts=table(st.sampled_from(["yes", "no", "no", "perhaps"])),
    )


def answer(record, policy, **changes):
    result = asyncio.run(replay(Record(**record.model_dump() | changes), policy)).result
    return [hit.id for hit in result.results], result.trace


def embedding_order(record):
    return sorted(record.similarities, key=lambda clip: -record.similarities[clip])


@given(records(), policies)
def test_the_answer_is_a_permutation_of_the_candidates(record, policy):
    assert sorted(answer(record, policy)[0]) == sorted(record.similarities)


@given(records(), policies)
def test_the_tail_keeps_its_order(record, policy):
    ranking, trace = answer(record, policy)
    assert ranking[trace.pool :] == embedding_order(record)[trace.pool :]


@given(records(), policies, st.integers(1, 20))
def test_asking_for_fewer_results_only_cuts_the_ranking(record, policy, top):
    whole, cut = (asyncio.run(replay(record, policy, count)).result.results for count in (None, top))
    assert cut == whole[:top]


@given(records(), policies)
def test_a_failed_reranker_keeps_the_embedding_order(record, policy):
    failed = dict.fromkeys(record.similarities)
    ranking, trace = answer(record, policy, edit_scores=failed, description_scores=failed)
    assert (ranking, trace.pool, trace.checked) == (embedding_order(record), 0, [])
    assert trace.bypassed or trace.degraded[-1].stage == "rerank"


@given(records(), policies)
def test_a_failed_describer_keeps_the_order_without_one(record, policy):
    without = policy.model_copy(update={"describe": "off"})
    assert answer(record, policy, descriptions=[None, None])[0] == answer(record, without)[0]


@given(records(failures=False), policies)
def test_a_failed_second_pass_keeps_the_first(record, policy):
    late, without = (policy.model_copy(update={"describe": route}) for route in ("late", "off"))
    failed = dict.fromkeys(record.similarities)
    assert answer(record, late, description_scores=failed)[0] == answer(record, without)[0]


@given(records(), policies)
def test_a_failed_verifier_keeps_the_reranked_order(record, policy):
    without = policy.model_copy(update={"verify": "off"})
    assert answer(record, policy, verdicts=dict.fromkeys(record.similarities))[0] == answer(record, without)[0]
