"""Scales the reranker on pairs. Ray copies this module by value into its controller, so it imports nothing of ours."""

from typing import Any

PAGE = 5
"""The pairs that count as one call towards the `target`: a page of the paper's policy."""


def on_pairs(context: Any) -> tuple[float, dict[str, Any]]:
    """A page is one call with one replica and five calls with five, so counting calls would move the target."""
    pairs = (context.aggregated_metrics or {}).get("items")
    if not pairs:
        return context.target_num_replicas, {}
    # Only its caller knows the size of a call that is still queued. It is about a replica's share of a page.
    queued = (context.total_queued_requests or 0) * max(PAGE / max(context.current_num_replicas, 1), 1)
    return (sum(pairs.values()) + queued) / PAGE / context.config.get_target_ongoing_requests(), {}
