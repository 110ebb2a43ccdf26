import ir_measures
import numpy as np
import pytest
from scipy import stats

from cascade.evaluation.metrics import CUTOFFS, change, intervals, measure, target_ranks
from cascade.evaluation.reports import paper
from cascade.evaluation.running.exact import ExactGallery
from cascade.evaluation.tuning.replay import Record, replay
from cascade.policy import Policy
from cascade.roles import Candidate
from tests.support.records import made_up_records


async def test_metrics_agree_with_ir_measures():
    qrels, runs, ranks = {}, {}, {}
    for number, made in enumerate(made_up_records(120)):
        record = made.model_copy(update={"targets": [*made.targets, *[f"clip{number}"] * (number % 3 == 0)]})
        result = (await replay(record, Policy())).result
        qrels[record.id] = dict.fromkeys(record.targets, 1)
        for ranking, rank in target_ranks(result, record.ranked, record.targets).items():
            ranks.setdefault(ranking, []).append(rank)
            order = {hit.id: -float(hit.ranks.get(ranking, hit.rank)) for hit in result.results}
            runs.setdefault(ranking, {})[record.id] = order

    assert max(ranks["final"]) > 50 and ranks["embedding"] != ranks["reranked"] != ranks["final"]
    for ranking, run in runs.items():
        ours = measure(ranks[ranking])
        recalls = [100 * (ir_measures.Success @ cutoff).calc_aggregate(qrels, run) for cutoff in CUTOFFS]
        reciprocals = [found.value for found in ir_measures.RR.iter_calc(qrels, run)]
        expected = [*recalls, np.mean(recalls[:3]), np.mean(recalls), np.mean(reciprocals)]
        assert list(ours.values()) == pytest.approx([*expected, np.median(1 / np.array(reciprocals))])


@pytest.mark.parametrize(
    ("target", "accepted", "expected"),
    [
        ("b", None, [1, 2, 2]),
        ("c", None, [3, 2, 2]),
        ("c", "b", [3, 2, 3]),
        ("c", "c", [3, 2, 1]),
        ("c", "d", [3, 2, 2]),
        ("g", None, [5, 6, 6]),
        ("g", "b", [5, 6, 6]),
    ],
)
async def test_by_the_papers_rule_ties_take_the_best_rank(target, accepted, expected):
    record = Record(
        id="q",
        source="s",
        edit="an edit",
        similarities={"s": 0.9, "a": 0.6, "b": 0.6, "c": 0.5, "d": 0.4, "e": 0.3, "f": 0.3, "g": 0.3},
        edit_scores={"a": 0.1, "b": 0.8, "c": 0.8, "d": 0.9, "e": 0.1},
        verdicts={clip: "yes" if clip == accepted else "no" for clip in "bcd"},
    )
    result = (await replay(record, Policy(describe="off"))).result
    assert list(target_ranks(result, record.ranked, [target], papers_ties=True).values()) == expected


@pytest.mark.parametrize("scores", ["11111", "00000", "88881", "18818"])
@pytest.mark.parametrize("target", "abcde")
async def test_equal_scores_give_the_rank_that_a_search_gives(scores, target):
    similarities = dict(zip("abcde", (0.6, 0.5, 0.4, 0.3, 0.2), strict=True))
    edit_scores = {clip: int(score) / 10 for clip, score in zip("abcde", scores, strict=True)}
    record = Record(id="q", edit="an edit", similarities=similarities, edit_scores=edit_scores)
    result = (await replay(record, Policy())).result
    (found,) = (hit.rank for hit in result.results if hit.id == target)
    assert target_ranks(result, record.ranked, [target])["final"] == found


def test_equal_vectors_tie_exactly():
    vectors = np.random.default_rng(0).normal(size=(38, 1163)).astype(np.float32)
    vectors[[17, 36]] = vectors[0]
    ranked = ExactGallery([Candidate(str(n), "", "", 0) for n in range(37)], vectors[:37]).ranked(vectors[37])
    assert ranked["0"] == ranked["17"] == ranked["36"]
    assert [ranked[str(n)] for n in range(37)] == pytest.approx(vectors[:37] @ vectors[37], abs=1e-3)


def test_intervals_agree_with_scipy():
    ranks = [1] * 31 + [2, 3, 7, 20] * 7
    found = intervals(ranks)
    for cutoff, hits in ((1, 31), (50, 59)):
        wilson = stats.binomtest(hits, 59).proportion_ci(method="wilson")
        assert found[f"R@{cutoff}"] == pytest.approx((100 * wilson.low, 100 * wilson.high))
    bootstrap = stats.bootstrap([1 / np.array(ranks)], np.mean, method="percentile", rng=0).confidence_interval
    assert found["MRR"] == pytest.approx(tuple(bootstrap), abs=0.015)


@pytest.mark.parametrize(("repairs", "regressions", "noise"), [(8, 6, True), (5, 0, True), (10, 33, False)])
def test_a_change_is_judged_by_the_queries_that_changed(repairs, regressions, noise):
    before = [False] * repairs + [True] * regressions + [True] * 77
    found = change(before, [not hit for hit in before[:-77]] + [True] * 77)
    assert (found.repairs, found.regressions, found.within_noise) == (repairs, regressions, noise)
    assert found.p == pytest.approx(stats.binomtest(repairs, repairs + regressions).pvalue)
    assert found.interval[0] < found.points < found.interval[1]


@pytest.mark.parametrize("benchmark", ["WebVid-CoVR", "Dense-WebVid-CoVR", "CoVR-R"])
def test_the_papers_figures_are_consistent(benchmark):
    final, routing = paper.reported(benchmark)["stages"]["final"], paper.reported(benchmark)["routing"]
    recalls = [final[f"R@{cutoff}"] for cutoff in CUTOFFS]
    assert [final["MeanR3"], final["MeanR4"]] == pytest.approx([np.mean(recalls[:3]), np.mean(recalls)], abs=0.011)
    assert routing["described"] == pytest.approx(routing["described_early"] + routing["described_late"], abs=0.011)
