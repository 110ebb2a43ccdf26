"""A query's route through the cascade, in words."""

from cascade.results import Trace


def describe_route(trace: Trace) -> str:
    if "embed" not in trace.seconds and "search" in trace.seconds:
        return "looked the words up"
    steps = ["embedded"]
    if trace.bypassed and trace.gates and trace.gates[-1].name == "bypass":
        steps.append("clear lead, so nothing more ran")
    if trace.decomposed == "early":
        steps.append("described")
    if trace.decomposed == "late":
        steps += ["reranked", "described"]
    if trace.pool:
        steps.append(f"reranked {trace.pool}")
    if trace.checked:
        steps.append(f"verified {len(trace.checked)}, accepted {trace.accepted or 'none'}")
    failed = sorted({degradation.stage for degradation in trace.degraded})
    return " > ".join(steps) + (f" (degraded: {', '.join(failed)})" if failed else "")
