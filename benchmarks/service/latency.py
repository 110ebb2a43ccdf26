"""What working ahead saves at low load. Four simulated reranker replicas.

Locust sends the dense mix, with cold caches. Part of the gain is that fewer calls cross Ray. With free calls, the
assumed costs allow a gain of 1.7 times, which is the goal.
"""

from benchmarks.service.simulation import Simulation, simulation
from benchmarks.support.figures import Figures

LOW_RATE, SECONDS = 1, 50


def working_ahead(service: Simulation, figures: Figures) -> None:
    p95, pairs = {}, {}
    for mode, lookahead in {"ahead": True, "page at a time": False}.items():
        service.resize(4, lookahead=lookahead)
        report, _ = service.steady(LOW_RATE, SECONDS)
        if report.missed or not (reranking := report.by_stage["rerank"]):
            raise RuntimeError(f"the run went wrong: {report.missed}")
        p95[mode], pairs[mode] = reranking.p95, report.routing.calls["rerank"]
        figures.add(f"{mode}: p95 of reranking time", 1000 * p95[mode], "ms")
        figures.add(f"{mode}: pairs a query", pairs[mode])
    # Recorded runs gave 1.72 to 2.1 times, for 5.7 to 6.3% more pairs.
    figures.add("p95 of reranking time, lower by", p95["page at a time"] / p95["ahead"], "x", at_least=1.7, floor=1.3)
    figures.add("more pairs", 100 * (pairs["ahead"] / pairs["page at a time"] - 1), "%", at_most=15, ceiling=12)


def main() -> None:
    figures = Figures()
    with simulation(rerankers=4) as service:
        working_ahead(service, figures)
    figures.exit_if_regressed()


if __name__ == "__main__":
    main()
