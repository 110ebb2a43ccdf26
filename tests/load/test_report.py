from collections import Counter

import pytest

from cascade.errors import InputError
from cascade.results import Trace
from loadtests.report import Objectives, summarise
from loadtests.samples import Sample, routes
from loadtests.scenarios import phases
from loadtests.workload import Workload, read_searches, scripted
from tests.load.helpers import loadtests


def samples(phase, count=10, outcome="ok", seconds=1, **more):
    trace = Trace(profile="paper", policy="paper") if outcome in ("ok", "degraded") else None
    return [Sample(phase=phase, at=0, way="id", outcome=outcome, seconds=seconds, trace=trace, **more)] * count


def missed(scenario, noted):
    return summarise(noted, phases(scenario, 1, 60, None, 1), Objectives()).missed


@pytest.mark.parametrize(
    ("odd_one", "miss"),
    [
        ({}, None),
        ({"seconds": 200}, "p95 is 110 s, above 60 s"),
        ({"first_seconds": 11}, "p95 to a first ranking is 11 s, above 10 s"),
        ({"outcome": "refused"}, "10.0% were refused, above 1.0%"),
        ({"outcome": "degraded"}, "10.0% were degraded, above 1.0%"),
        ({"outcome": "failed"}, "1 requests failed"),
    ],
)
def test_each_objective_can_be_missed(odd_one, miss):
    assert missed("steady", samples("steady", 9) + samples("steady", 1, **odd_one)) == [f"steady: {miss}"] * bool(miss)


def test_a_spike_may_be_refused_but_not_fail_and_must_be_recovered_from():
    calm = samples("before") + samples("spike", outcome="refused")
    assert missed("spike", calm + samples("after")) == []
    assert missed("spike", calm + samples("spike", outcome="failed")) == ["spike: 10 requests failed"]
    assert missed("spike", calm + samples("after", seconds=61)) == ["after: p95 is 61 s, above 60 s"]


def test_a_ramp_reports_the_last_rate_before_the_first_miss():
    noted = samples("step 1") + samples("step 2") + samples("step 3", outcome="refused") + samples("step 4")
    report = summarise(noted, phases("ramp", 1, 70, 64, 1), Objectives())
    assert (report.sustained_rate, report.missed) == (pytest.approx(2), [])
    assert [part.answered_rate for part in report.parts] == [3, 0, 0, 0]


def test_ingestion_that_adds_nothing_is_a_miss():
    assert missed("ingest", samples("alone") + samples("ingesting")) == ["ingesting: no video was added"]


def test_a_discarded_description_counts_and_only_a_plain_first_page_is_shallow():
    assert routes(Trace(profile="", policy="", bypassed=True, calls={"describe": 1})) == ["bypassed", "described"]
    assert routes(Trace(profile="", policy="", pool=5)) == ["shallow"]


def test_arrivals_keep_their_rate_and_their_shares(tmp_path):
    workload = Workload("mine", scripted("dense", file=tmp_path), upload=0.2, stream=0.3)
    requests = workload.requests(phases("ingest", 10, 20, None, 2), "scratch", [tmp_path])
    searches = [request for request in requests if request.gallery == "mine"]
    assert [request.at for request in searches] == pytest.approx([number / 10 for number in range(200)])
    assert Counter(request.way for request in searches) == pytest.approx({"id": 100, "upload": 40, "stream": 60}, abs=3)
    assert len({request.edit for request in searches}) == 200
    assert len({request.video_id for request in requests if request.way == "ingest" and request.at >= 10}) == 20


def test_a_missing_source_file_is_named_with_its_line(tmp_path):
    (tmp_path / "queries.csv").write_text("source,edit\ngone.mp4,at night\n")
    with pytest.raises(InputError, match=r"line 2.*gone\.mp4"):
        read_searches(tmp_path / "queries.csv", tmp_path)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run", "steady", "--rate=nan"], "must be above 0"),
        (["run", "steady", "--queries=mine.csv"], "--queries go with --host"),
        (["run", "steady", "--host=localhost"], "must be a URL"),
        (["run", "spike", "--rate=1000"], "at most 100000 requests"),
        (["plan", "--rate=0"], "must be above 0"),
    ],
)
def test_bad_arguments_are_named(arguments, cause, tmp_path):
    done = loadtests(*arguments, *(["--out", tmp_path] if "run" in arguments else []))
    assert done.returncode and cause in done.stderr and "Traceback" not in done.stderr
