"""The plots of `eval` and `tune`. They use no pyplot, so they need no display and share no state."""

import io
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, ScalarFormatter

from cascade.evaluation.metrics import CUTOFFS, RANKINGS
from cascade.evaluation.reports.display import Summary
from cascade.evaluation.tuning.choosing import Tuning
from cascade.results import Ranking

_GREY, _ORANGE, _BLUE, _INK = "#9aa3ad", "#e69f00", "#0072b2", "#222222"
_COLOURS = dict(zip(RANKINGS, (_GREY, _ORANGE, _BLUE), strict=True))


def recall_bars(summary: Summary) -> bytes:
    figure, axes = _axes("", "Recall, % (95% interval)")
    names, places = [f"R@{cutoff}" for cutoff in CUTOFFS], np.arange(len(CUTOFFS))
    for step, ranking in enumerate(RANKINGS, -1):
        recalls = np.array([summary["stages"][ranking][name] for name in names])
        errors = np.abs(np.array([summary["intervals"][ranking][name] for name in names]).T - recalls)
        centres = places + 0.27 * step
        axes.bar(centres, recalls, 0.25, yerr=errors, color=_COLOURS[ranking], label=ranking, error_kw={"lw": 1})
        if summary["paper"]:
            reported = [summary["paper"]["stages"][ranking][name] for name in names]
            axes.plot(centres, reported, "D", color=_INK, markerfacecolor="white", label="paper" if step == 0 else "")
    axes.set_xticks(places, names)
    axes.set_ylim(0, 103)
    return _png(figure)


def recall_curves(ranks: Mapping[Ranking, Sequence[int]], gallery: int) -> bytes:
    figure, axes = _axes("Results looked at", "Queries with a target among them, %")
    depths = np.arange(1, max(gallery, 2) + 1)
    # Wide lines go under narrow ones, so that stages that agree all stay visible.
    for width, ranking in zip((5, 3.2, 1.5), RANKINGS, strict=True):
        found = np.searchsorted(np.sort(ranks[ranking]), depths, side="right") / len(ranks[ranking])
        axes.step(depths, 100 * found, where="post", color=_COLOURS[ranking], linewidth=width, label=ranking)
    axes.set(xscale="log", ylim=(0, 103))
    axes.set_xticks([tick for tick in (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000, 10_000) if tick <= depths[-1]])
    axes.xaxis.set(major_formatter=ScalarFormatter(), minor_locator=NullLocator())
    return _png(figure)


def recall_against_calls(tuning: Tuning) -> bytes:
    figure, axes = _axes("Model calls a query", f"R@{tuning.goal.cutoff}, %", (8, 4.6))
    options = sorted(tuning.frontier, key=lambda option: option.held_out.calls)
    calls, recalls = [o.held_out.calls for o in options], np.array([o.held_out.recall for o in options])
    errors = np.abs(np.array([option.interval for option in options]).T - recalls)
    tuned_on = [option.tuned_on for option in tuning.frontier]
    axes.plot([p.calls for p in tuned_on], [p.recall for p in tuned_on], ".--", color=_GREY, label="tuning queries")
    axes.errorbar(calls, recalls, errors, fmt="o-", color=_BLUE, elinewidth=0.8, label="held out (95% interval)")
    marks = ((tuning.baseline, "baseline", "s", 9, _INK), (tuning.chosen, "chosen", "o", 15, _ORANGE))
    for option, label, shape, size, colour in marks:
        point = option.held_out
        axes.plot(point.calls, point.recall, shape, ms=size, mew=2, color=colour, fillstyle="none", label=label)
    if tuning.goal.max_calls is not None:
        axes.axvline(tuning.goal.max_calls, color=_ORANGE, linestyle=":", label="budget")
    if tuning.goal.min_recall is not None:
        axes.axhline(tuning.goal.min_recall, color=_ORANGE, linestyle=":", label="floor")
    axes.set_xlim(left=0)
    return _png(figure)


def _axes(across: str, up: str, size: tuple[float, float] = (5.6, 3.7)) -> tuple[Figure, Axes]:
    figure = Figure(size, layout="constrained")
    axes = figure.add_subplot(xlabel=across, ylabel=up, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="#e5e7eb")
    return figure, axes


def _png(figure: Figure) -> bytes:
    figure.legend(loc="outside upper center", ncols=6, frameon=False, columnspacing=1.2, handletextpad=0.5)
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=170)
    return picture.getvalue()
