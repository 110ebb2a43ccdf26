import pytest
from typer.testing import CliRunner

from serve.cli.commands import app


def run(line):
    return CliRunner().invoke(app, line.split())


@pytest.mark.parametrize(
    ("line", "option"),
    [
        ("search --edit snow --edit night", "--edit"),
        ("search --id a --id=b", "--id"),
        ("search snow --filter {} --top 1 --filter []", "--filter"),
        ("index . -g a --gallery b", "--gallery"),
        ("cluster status --namespace a --namespace b", "--namespace"),
    ],
)
def test_an_option_that_takes_one_value_is_refused_with_two(line, option):
    done = run(line)
    assert (done.exit_code, f"{option} takes one value, and was given 2" in done.stderr) == (2, True)


@pytest.mark.parametrize("line", ["search --top 1 --top 1", "search --set a=1 --set b=2 --json --json", "cluster"])
def test_a_repeat_that_drops_nothing_is_accepted(line):
    done = run(f"{line} --help")
    assert (done.exit_code, "Usage:" in done.stdout) == (0, True)
