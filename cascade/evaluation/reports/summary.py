"""An evaluation's figures, as `eval --json` prints them."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from itertools import pairwise
from statistics import fmean
from typing import get_args

from cascade.evaluation.metrics import RANKINGS, change, intervals, measure
from cascade.evaluation.reports import paper
from cascade.evaluation.reports.display import Summary
from cascade.evaluation.running.runner import Evaluation
from cascade.evaluation.running.trial import Outcome
from cascade.results import Stage, Trace


def summarise(evaluation: Evaluation) -> Summary:
    plan, outcomes, setup = evaluation.plan, evaluation.outcomes, evaluation.setup
    ranks = {ranking: [outcome.ranks[ranking] for outcome in outcomes] for ranking in RANKINGS}
    first = {ranking: [rank == 1 for rank in ranks[ranking]] for ranking in RANKINGS}
    coverage = 100 * len(outcomes) / len(plan.triplets)
    return {
        "queries": len(outcomes),
        "annotated": len(plan.triplets),
        "text_queries": sum(outcome.triplet.source is None for outcome in outcomes),
        "gallery": evaluation.gallery,
        "benchmark": plan.benchmark,
        **setup.model_dump(),
        "stages": {ranking: {**measure(ranks[ranking]), "coverage": coverage} for ranking in RANKINGS},
        "intervals": {ranking: intervals(ranks[ranking]) for ranking in RANKINGS},
        "changes": {
            stage: asdict(change(first[before], first[after]))
            for stage, (before, after) in zip(("reranker", "verifier"), pairwise(RANKINGS), strict=True)
        },
        "ties": {
            "one_score": sum(outcome.ties.one_score for outcome in outcomes),
            "shared_similarity": sum(outcome.ties.shared_similarity for outcome in outcomes),
            "by_the_papers_rule": measure([outcome.ties.papers_rank for outcome in outcomes]),
        },
        "routing": _routing([outcome.trace for outcome in outcomes]),
        **_costs(outcomes),
        "degraded": dict(Counter(stage for o in outcomes for stage in {fault.stage for fault in o.trace.degraded})),
        "answers": {"asked": evaluation.asked, "reused": evaluation.reused},
        "missing_videos": len(plan.missing),
        "unusable_videos": dict(sorted(evaluation.unusable.items())),
        "unscored_queries": {t.id: evaluation.unscored[t.id] for t in plan.triplets if t.id in evaluation.unscored},
        "prompts_from_files": paper.prompts_from_files(evaluation.settings),
        "paper": paper.reported(plan.benchmark),
        "differences": paper.differences(plan, evaluation.settings, setup.policy, len(evaluation.unscored)),
    }


def _routing(traces: Sequence[Trace]) -> dict[str, float]:
    def percent(taken: Iterable[object]) -> float:
        return 100 * fmean(map(bool, taken))

    return {
        "bypassed": percent(trace.bypassed for trace in traces),
        "expanded": percent(trace.extra_pages for trace in traces),
        "extra_pages": fmean([trace.extra_pages for trace in traces if trace.extra_pages] or [0]),
        "described": percent(trace.decomposed for trace in traces),
        "described_early": percent(trace.decomposed == "early" for trace in traces),
        "described_late": percent(trace.decomposed == "late" for trace in traces),
        "verified": percent(trace.checked for trace in traces),
    }


def _costs(outcomes: Sequence[Outcome]) -> Summary:
    """Returns the mean calls and seconds per query, by stage, and the total of generation retries."""
    calls = {stage: fmean(o.trace.calls[stage] for o in outcomes) for stage in outcomes[0].trace.calls}
    seconds = {stage: fmean(o.seconds.get(stage, 0) for o in outcomes) for stage in get_args(Stage)}
    return {
        "calls": {**calls, "total": sum(calls.values())},
        "seconds": {**seconds, "total": sum(seconds.values())},
        "generation_retries": sum(outcome.retries for outcome in outcomes),
    }
