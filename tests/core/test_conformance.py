import json

import pytest

from cascade.evaluation.tuning.replay import Record, RecordedRoles, replay
from cascade.policy import Policy
from cascade.search.method import search
from tests.support.cli import covrage
from tests.support.routing import CASES, ROUTING, outcome


class Eager:
    def pages(self, scored):
        return 9

    def verdicts(self):
        return 9


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
async def test_routing(case):
    replayed = await replay(Record.model_validate(case), Policy())
    assert outcome(replayed.result) == case["expected"]


async def test_work_done_ahead_of_need_changes_no_outcome():
    extra_calls = 0
    for case in CASES:
        record = Record.model_validate(case)
        roles = RecordedRoles(record)
        eager = await search(roles.job(Policy()), roles, roles.models, lookahead=Eager())
        plain = (await replay(record, Policy())).result
        assert outcome(eager) == case["expected"]
        assert (eager.results, eager.trace.degraded) == (plain.results, plain.trace.degraded)
        extra_calls += sum(eager.trace.calls.values()) - sum(plain.trace.calls.values())
    assert extra_calls > 0


def test_the_replay_command_prints_a_line_a_record():
    lines = [json.loads(line) for line in covrage("replay", ROUTING, "--json").stdout.splitlines()]
    assert [line["id"] for line in lines] == [case["id"] for case in CASES]
    for line, case in zip(lines, CASES, strict=True):
        assert {key: line[key] for key in case["expected"]} == case["expected"]
        assert line["policy"] == "paper"


def test_a_bad_record_is_named_by_its_line(tmp_path):
    file = tmp_path / "records.jsonl"
    file.write_text('{"id": 1, "similarities": {}}\n\n{"id": 2, "similarities": {"a": "high"}}\n')
    done = covrage("replay", file, "--json", check=False)
    assert (done.returncode, done.stdout) == (1, "")
    assert "line 3: similarities.a" in done.stderr
