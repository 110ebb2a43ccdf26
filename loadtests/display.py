"""A report as text and as plots."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from loadtests.report import Part, Report, Times
from loadtests.samples import Sample
from serve.cli.common import out, print_table, printable

_COLOURS = {"ok": "#0072b2", "degraded": "#e69f00", "refused": "#9aa3ad", "failed": "#d55e00"}
# If the sender is later than this, its own delay is a noticeable part of the figures.
_LATE_SECONDS = 0.1


def print_report(report: Report) -> None:
    counts = "rate", "answered", "sent", "refused", "degraded", "failed"
    print_table(("phase", *counts, "p50 s", "p95 s", "p99 s", "first ranking p95"), map(_phase_row, report.parts))
    for title, times in {"route": report.by_route, "stage": report.by_stage, "sent by": report.by_way}.items():
        out.print()
        rows = [(name, took.count, *_percentiles(took)) for name, took in times.items() if took]
        print_table((title, "count", "p50 s", "p95 s", "p99 s"), rows)
    out.print()
    for line in _remarks(report):
        out.print(printable(line))


def plot(report: Report, samples: Sequence[Sample], file: Path) -> None:
    figure = Figure((12, 8), layout="constrained")
    timeline, phases, by_route, by_stage = figure.subplots(2, 2).ravel()
    for outcome, colour in _COLOURS.items():
        if points := [(s.at, s.seconds) for s in samples if s.outcome == outcome and s.way != "ingest"]:
            timeline.scatter(*zip(*points, strict=True), s=9, color=colour, label=outcome)
    timeline.set(title="Each search", xlabel="Seconds into the run", ylabel="Seconds", yscale="log")
    timeline.legend()
    _bars(phases, "By phase", {f"{part.phase.name}\n{part.phase.rate:.3g}/s": part.latency for part in report.parts})
    _bars(by_route, "By route", report.by_route)
    _bars(by_stage, "By stage", report.by_stage)
    figure.savefig(file, dpi=110)


def _phase_row(part: Part) -> tuple[object, ...]:
    rates = f"{part.phase.rate:.3g}/s", f"{part.answered_rate:.3g}/s"
    counts = part.sent, f"{part.refused:.1%}", f"{part.degraded:.1%}", part.failed
    return part.phase.name, *rates, *counts, *_percentiles(part.latency), _percentiles(part.first_ranking)[1]


def _percentiles(times: Times | None) -> list[str]:
    return [f"{seconds:.3f}" for seconds in (times.p50, times.p95, times.p99)] if times else ["-"] * 3


def _remarks(report: Report) -> list[str]:
    routing = report.routing
    shares = ", ".join(f"{route} {share:.1%}" for route, share in routing.shares.items())
    calls = ", ".join(f"{stage} {count:.2f}" for stage, count in routing.calls.items())
    lines = [
        f"Routes: {shares}; {routing.extra_pages:.1f} extra pages when expanded.",
        f"Model calls a query: {sum(routing.calls.values()):.1f} ({calls}).",
    ]
    for part in report.parts:
        if added := part.ingestion:
            lines.append(f"Added {added.count} videos, p95 {added.p95:.3f} s; {part.ingestion_refused} were refused.")
    if report.sustained_rate:
        # A short phase can meet the objectives by filling the queues.
        most = max(part.answered_rate for part in report.parts)
        lines.append(
            f"The objectives held up to {report.sustained_rate:.3g}/s sent; at most {most:.3g}/s were answered."
        )
    if report.lateness and report.lateness.p95 > _LATE_SECONDS:
        lines.append(f"The sender fell behind (p95 {report.lateness.p95:.2f} s), and the times include that.")
    lines += [f"{count} x {error}" for error, count in report.errors.items()]
    return lines + [f"MISSED {miss}" for miss in report.missed]


def _bars(axes: Axes, title: str, times: Mapping[str, Times | None]) -> None:
    known = {name: took for name, took in times.items() if took}
    places = np.arange(len(known))
    for step, (name, colour) in enumerate({"p50": "#9ecae1", "p95": "#0072b2", "p99": "#08306b"}.items(), -1):
        axes.bar(places + 0.27 * step, [getattr(took, name) for took in known.values()], 0.25, color=colour, label=name)
    axes.set_xticks(places, list(known))
    axes.set(title=title, ylabel="Seconds")
    axes.legend(frameon=False)
