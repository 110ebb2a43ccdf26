"""The capacity planner."""

import json

import pytest

from cascade.errors import InputError
from loadtests.capacity import Usage, needs, replica_costs
from tests.load.helpers import loadtests
from tests.support.components import ROOT


def test_costs_are_read_from_the_metrics_of_all_replicas():
    usage = Usage.read(
        'ray_covrage_busy_seconds_total{deployment="reranker",replica="a"} 1\n'
        'ray_covrage_busy_seconds_total{deployment="reranker",replica="b"} 2\n'
        'ray_covrage_items_total{deployment="reranker"} 200\n'
        'ray_covrage_items_total{deployment="generator"} 4\n'
        'ray_covrage_call_seconds_sum{deployment="generator",method="verify"} 8\n'
        'ray_covrage_call_seconds_count{deployment="generator",method="verify"} 9\n'
        'ray_covrage_call_seconds_sum{deployment="generator",method="wake"} 50\n'
    )
    costs = replica_costs(usage.call_seconds(), 16)
    assert costs == {"reranker": 0.015, "generator": 0.125}
    planned = needs({"rerank": 40, "describe": 0.75, "verify": 0.25}, costs)
    assert {role: need.replicas(10, 0.5) for role, need in planned.items()} == {"reranker": 12, "generator": 3}
    with pytest.raises(InputError, match="--embedder-ms"):
        needs({"embed": 1}, costs)


def test_the_plan_for_a_thousand_queries_a_second_is_the_documented_one():
    done = loadtests("plan", "--rate=1000", "--embedder-ms=30", "--reranker-ms=15", "--generator-ms=2000", "--json")
    page = (ROOT / "docs/performance.md").read_text("utf-8")
    assert f"| dense | {' | '.join(str(row['replicas']) for row in json.loads(done.stdout).values())} |" in page
