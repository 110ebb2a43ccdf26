"""Figures as tables and sentences, the same in the terminal and in the report."""

from dataclasses import dataclass
from typing import Any

from cascade.evaluation.metrics import RANKINGS, Change
from cascade.evaluation.tuning.choosing import Option, Tuning

Summary = dict[str, Any]
"""The dictionary that `summary.summarise` returns."""

_DIGITS = {"MRR": 4, "MedianRank": 1}
_ROUTES = {
    "bypassed": "Bypassed, %",
    "expanded": "Expanded, %",
    "extra_pages": "Extra pages when expanded",
    "described": "Described, %",
    "described_early": "Described early, %",
    "described_late": "Described late, %",
    "verified": "Verified, %",
}


@dataclass(frozen=True)
class Table:
    header: list[str]
    rows: list[list[str]]


def headline(summary: Summary) -> str:
    texts = summary["text_queries"]
    return (
        f"{summary['queries']:,} of {summary['annotated']:,} queries scored against {summary['gallery']:,} videos, "
        f"with the {summary['profile']} profile and the {summary['policy']['name']} policy."
    ) + (f" Queries by text alone, with no source: {texts:,}." if texts else "")


def warnings(summary: Summary) -> list[str]:
    found = []
    if unusable := len(summary["unusable_videos"]):
        missing = summary["missing_videos"]
        found.append(f"Videos left out: {missing:,} missing and {unusable - missing:,} unreadable.")
    if unscored := len(summary["unscored_queries"]):
        final = summary["stages"]["final"]
        recall = final["R@1"] * final["coverage"] / 100
        found.append(f"Queries not scored: {unscored:,}. Counted as misses, they would make R@1 {recall:.2f}.")
    found += [
        f"Queries on which the {stage} stage failed: {count:,}. They are scored as the cascade answered them."
        for stage, count in summary["degraded"].items()
    ]
    ties = summary["ties"]
    if count := ties["one_score"]:
        found.append(f"Queries on which the reranker gave every clip the same score, which says nothing: {count:,}.")
    if (recall := ties["by_the_papers_rule"]["R@1"]) != summary["stages"]["final"]["R@1"]:
        found.append(
            "Clips with equal scores keep their embedding order, as in a search. "
            f"The paper gives them all the best rank, which would make R@1 {recall:.2f}."
        )
    if count := ties["shared_similarity"]:
        found.append(
            f"Queries on which a wrong video is exactly as near as the target: {count:,}. They take the best rank, "
            "which flatters the embedder unless the videos are copies."
        )
    return found


def metrics_table(summary: Summary) -> Table:
    paper = summary["paper"]
    rows = []
    for name in summary["stages"]["final"]:
        row, digits = [name.replace("coverage", "Coverage")], _DIGITS.get(name, 2)
        for ranking in RANKINGS:
            span = "-".join(_number(end, digits - 1) for end in summary["intervals"][ranking].get(name, ()))
            value = _number(summary["stages"][ranking][name], digits)
            row.append(f"{value} ({span})" if span else value)
        rows.append(row + [_number(paper["stages"][r].get(name), digits) for r in RANKINGS if paper])
    return Table(["Metric (95% interval)", *RANKINGS, *(f"paper: {r}" for r in RANKINGS if paper)], rows)


def routing_table(summary: Summary) -> Table:
    runs = [summary, summary["paper"]] if summary["paper"] else [summary]
    rows = [[label, *(_number(run["routing"][name]) for run in runs)] for name, label in _ROUTES.items()]
    return Table(["Route", *["this run", "paper"][: len(runs)]], rows)


def cost_table(summary: Summary) -> Table:
    rows = [[stage, _number(summary["calls"].get(stage)), _number(s, 3)] for stage, s in summary["seconds"].items()]
    return Table(["Stage", "calls a query", "seconds a query"], rows)


def stage_effects(summary: Summary) -> list[str]:
    sentences = [
        f"The {stage} changed R@1 by {_change(Change(**found))}."
        for stage, found in summary["changes"].items()
        if found["repairs"] or found["regressions"]
    ]
    if summary["left_out"]:
        sentences.append(f"This profile has no model to {' or '.join(summary['left_out'])}.")
    return sentences


def tuning_table(tuning: Tuning) -> Table:
    def row(option: Option) -> list[str]:
        mark, gain = "baseline", ""
        if option.changes:
            mark, gain = "", f"{option.gain.points:+.2f}{' (noise)' if option.gain.within_noise else ''}"
        if option is tuning.chosen:
            mark = "chosen"
        figures = option.tuned_on.calls, option.tuned_on.recall, option.held_out.calls, option.held_out.recall
        changes = " ".join(f"{name}={value}" for name, value in option.changes.items())
        return [mark, *map(_number, figures), gain, changes or "none"]

    recall = f"R@{tuning.goal.cutoff}"
    has_baseline = any(not option.changes for option in tuning.frontier)
    options = tuning.frontier if has_baseline else [*tuning.frontier, tuning.baseline]
    header = ["", "tuning calls", f"tuning {recall}", "held-out calls", f"held-out {recall}", "gain", "changes"]
    return Table(header, [row(option) for option in sorted(options, key=lambda option: option.tuned_on.calls)])


def tuning_verdict(tuning: Tuning) -> list[str]:
    chosen, base, recall = tuning.chosen, tuning.baseline, f"R@{tuning.goal.cutoff}"
    comparison = (
        f"the baseline has {base.held_out.recall:.2f} with {base.held_out.calls:.2f}. "
        f"The difference is {_change(chosen.gain)}."
    )
    sentences = {
        f"Tuned on {tuning.tuned_on:,} queries; {tuning.held_out:,} others were held out.": True,
        f"Records left out, for lack of targets or of an answer that the baseline needs: {tuning.unusable:,}.": (
            tuning.unusable
        ),
        f"{tuning.unrecorded_policies:,} of {tuning.policies:,} policies were not judged, because they need answers "
        "that were not recorded. `eval --exhaustive` records them all.": tuning.unrecorded_policies,
        f"On the held-out queries the chosen policy has {recall} {chosen.held_out.recall:.2f} with "
        f"{chosen.held_out.calls:.2f} calls a query; {comparison if chosen.changes else 'it is the baseline.'}": True,
        "There, it misses the goal that it met on the tuning queries.": not chosen.held_out.meets(tuning.goal),
    }
    return [sentence for sentence, applies in sentences.items() if applies]


def _change(found: Change) -> str:
    low, high = found.interval
    return (
        f"{found.points:+.2f} points (95% interval {low:+.1f} to {high:+.1f}; {found.repairs:,} repaired, "
        f"{found.regressions:,} regressed), which is {'within' if found.within_noise else 'beyond'} noise"
    )


def _number(value: Any, digits: int = 2) -> str:
    return "" if value is None else f"{value:.{digits}f}"
