import ast
import subprocess
import sys

import pytest

from tests.support.components import ROOT


def imported_by(package):
    for file in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((file, alias.name.split(".")[0]) for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module:
                yield file, node.module.split(".")[0]


@pytest.mark.parametrize(
    ("package", "forbidden"),
    [
        ("cascade", {"serve", "loadtests", "tests", "ray", "fastapi", "starlette", "typer"}),
        ("serve", {"loadtests", "tests", "locust"}),
    ],
)
def test_imports_point_one_way(package, forbidden):
    imports = list(imported_by(package))
    assert imports
    assert [(file, name) for file, name in imports if name in forbidden] == []


def test_help_loads_nothing_heavy():
    script = "from serve.cli.main import main; main()"
    done = subprocess.run([sys.executable, "-X", "importtime", "-c", script, "--help"], capture_output=True, text=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "search" in done.stdout
    assert "typer" in loaded
    assert not loaded & {"torch", "transformers", "ray", "pymilvus", "av", "matplotlib", "fastapi", "kubernetes"}
