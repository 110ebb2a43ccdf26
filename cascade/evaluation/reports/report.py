"""Writes an evaluation as a self-contained HTML page, and as a table of its queries."""

import base64
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from cascade.common.textfiles import replacing
from cascade.evaluation.metrics import RANKINGS
from cascade.evaluation.reports import display, plots
from cascade.evaluation.running.runner import PICTURED_FAILURES, Evaluation
from cascade.tables.writing import write_table


def write_report(file: Path, evaluation: Evaluation, summary: display.Summary) -> None:
    templates = Environment(
        loader=PackageLoader("cascade.evaluation.reports", "."), autoescape=True, undefined=StrictUndefined
    )
    templates.filters["base64"] = lambda data: base64.b64encode(data).decode()
    ranks = {ranking: [outcome.ranks[ranking] for outcome in evaluation.outcomes] for ranking in RANKINGS}
    page = templates.get_template("report.html").render(
        evaluation=evaluation,
        summary=summary,
        display=display,
        bars=plots.recall_bars(summary),
        curves=plots.recall_curves(ranks, evaluation.gallery),
        failures=evaluation.failures[:PICTURED_FAILURES],
    )
    with replacing(file) as stream:
        stream.write(page)


def write_queries(file: Path, evaluation: Evaluation) -> None:
    """Writes a CSV row for every annotated query, scored or not."""
    outcomes, rows = {outcome.triplet.id: outcome for outcome in evaluation.outcomes}, []
    for triplet in evaluation.plan.triplets:
        row: list[object] = [triplet.id, triplet.source, triplet.edit, "; ".join(triplet.targets)]
        if outcome := outcomes.get(triplet.id):
            trace = outcome.trace
            row += [*outcome.ranks.values(), outcome.leaders[0].id, sum(trace.calls.values()), trace.description]
            row.append("; ".join(fault.detail for fault in trace.degraded))
        else:
            row += [*[None] * 6, f"not scored: {evaluation.unscored[triplet.id]}"]
        rows.append(row)
    ranks = [f"{ranking}_rank" for ranking in RANKINGS]
    write_table(file, ["id", "source", "edit", "target", *ranks, "first", "calls", "description", "note"], rows)
