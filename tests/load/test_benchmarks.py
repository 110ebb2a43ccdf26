"""When a benchmark fails, what it writes, and which ones `make bench` runs."""

import ast
import json
import math
import re
import sys

import numpy as np
import pytest

from benchmarks import __main__ as runner
from benchmarks.support.figures import Figures
from tests.support.components import ROOT


@pytest.fixture
def report(tmp_path):
    return tmp_path / "reports" / "benchmarks.jsonl"


@pytest.mark.parametrize(
    ("value", "bounds", "verdict"),
    [
        (2, {"at_least": 2, "floor": 1.5}, "met: at least 2"),
        (1.5, {"at_least": 2, "floor": 1.5}, "MISSED: at least 2"),
        (1.6, {"at_most": 1.25, "ceiling": 1.6}, "MISSED: at most 1.25"),
        (900, {"at_most": 60}, "MISSED: at most 60"),
        (0, {"ceiling": 0}, ""),
    ],
)
def test_a_figure_within_its_floor_passes_even_if_it_misses_its_goal(report, capsys, value, bounds, verdict):
    figures = Figures(report)
    figures.add("speed", value, **bounds)
    figures.exit_if_regressed()
    assert json.loads(report.read_text())["verdict"] == verdict
    assert verdict in capsys.readouterr().out


@pytest.mark.parametrize(
    ("value", "bounds", "verdict"),
    [
        (1.4, {"at_least": 2, "floor": 1.5}, "MISSED: at least 2; REGRESSED: must be at least 1.5"),
        (3, {"at_least": 2, "floor": 3.4}, "met: at least 2; REGRESSED: must be at least 3.4"),
        (1, {"ceiling": 0}, "REGRESSED: must be at most 0"),
        (113, {"floor": 89, "ceiling": 112}, "REGRESSED: must be at least 89 and at most 112"),
        (math.nan, {"floor": 0}, "REGRESSED: must be at least 0"),
    ],
)
def test_a_figure_beyond_its_floor_fails_at_the_end(report, capsys, value, bounds, verdict):
    figures = Figures(report)
    figures.add("speed", value, **bounds)
    figures.add("recall", 1, floor=1)
    assert verdict in capsys.readouterr().out
    with pytest.raises(SystemExit, match=r"^regressed: speed$"):
        figures.exit_if_regressed()


def test_each_run_adds_its_figures_to_the_report(report, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["benchmarks/video/shots.py", "--seed", "20"])
    for value in (np.float32(0.5), np.int64(3)):
        Figures(report).add("time", value, "s")
    lines = map(json.loads, report.read_text().splitlines())
    assert [(it["benchmark"], it["arguments"], it["name"], it["value"], it["unit"]) for it in lines] == [
        ("shots", ["--seed", "20"], "time", value, "s") for value in (0.5, 3)
    ]


def needs_arguments(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Call) and ast.unparse(node.func).endswith(".add_argument"):
            options = {it.arg: ast.unparse(it.value) for it in node.keywords}
            optional = node.args[0].value.startswith("-") or options.get("nargs") in ("'?'", "'*'")
            if not optional or options.get("required") == "True":
                return True
    return False


def test_exactly_the_benchmarks_that_need_no_argument_are_picked_and_each_can_fail():
    sources = {file.stem: file.read_text("utf-8") for file in (ROOT / "benchmarks").glob("*/*.py")}
    benchmarks = {name: source for name, source in sources.items() if "Figures()" in source}
    assert runner.find_benchmarks().keys() == {name for name, it in benchmarks.items() if not needs_arguments(it)}
    for name, source in benchmarks.items():
        assert source.endswith('if __name__ == "__main__":\n    main()\n'), name
        if re.search("floor|ceiling", source, re.IGNORECASE):
            assert "figures.exit_if_regressed()" in source, name


def test_the_runner_goes_on_after_a_failure_and_names_it(tmp_path, monkeypatch, capfd):
    for name, code in {
        "broken": "raise SystemExit(1)",
        "shots": "raise SystemExit(1)",
        "sound": "print('ran')",
    }.items():
        (tmp_path / f"{name}.py").write_text(code)
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TEST_DATA_DIR", raising=False)
    monkeypatch.setattr(runner, "find_benchmarks", lambda: {name: name for name in ("broken", "shots", "sound")})
    monkeypatch.setattr(sys, "argv", ["benchmarks"])
    with pytest.raises(SystemExit, match=r"failed or regressed: broken$"):
        runner.main()
    assert capfd.readouterr().out.endswith("needs the real clips of TEST_DATA_DIR\n\n== sound\nran\n")
