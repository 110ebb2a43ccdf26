"""The recorded queries whose outcomes under the paper's thresholds are known."""

import json

from tests.support.components import ROOT

ROUTING = ROOT / "tests/conformance/routing.jsonl"
CASES = [json.loads(line) for line in ROUTING.read_text("utf-8").split("\n") if line]


def outcome(result):
    """A search result in the form of a case's `expected`."""
    fields = result.trace.model_dump(include={"bypassed", "pool", "decomposed", "description", "checked", "accepted"})
    return {"ranking": [hit.id for hit in result.results], **fields}
