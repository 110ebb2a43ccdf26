"""What a trace and a breakdown must show, in one process and on Ray alike."""

import time

import pytest

from tests.service.clips import found, search
from tests.support.collector import CALLER_SPAN, new_trace

ROOT = "POST /v1/galleries/{gallery}/search"
HELD_SECONDS = 0.3


def breakdown_of(trace):
    """The trace's breakdown, once it is seen to divide each stage's seconds."""
    sums = {stage: sum(parts.values()) for stage, parts in trace["breakdown"].items()}
    assert sums.pop("prepare") > 0
    assert sums == pytest.approx({stage: it for stage, it in trace["seconds"].items() if stage != "total"})
    assert all(seconds > 0 for parts in trace["breakdown"].values() for seconds in parts.values())
    return trace["breakdown"]


def traced_search(http, collector, wanted, accept="application/json", **asked):
    """Searches as a part of a caller's trace. Returns the trace's id and its spans, by their paths."""
    trace, headers = new_trace()
    assert search(http, headers={**headers, "Accept": accept}, **asked).status_code == 200
    spans = collector.paths(trace, *wanted)
    assert all(path.startswith(ROOT) for path in spans)
    assert (spans[ROOT].parent, spans[ROOT].attributes["http.response.status_code"]) == (CALLER_SPAN, 200)
    return trace, spans


def search_with_a_slow_embedder(http, strings, background, **asked):
    with strings.switched("hold-embed_query"):
        answer = background(search, http, **asked)
        strings.wait_for("embed_query")
        time.sleep(HELD_SECONDS)
    return breakdown_of(found(answer.result())["trace"])
