import ast
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter

import pytest

from tests.support.components import ROOT

PACKAGES = ("cascade", "covrage", "serve", "loadtests", "benchmarks")
# From the bottom up. A module imports from its own folder and from the lines above, not from beside it or below.
LAYERS = """
cascade.errors
cascade.common
cascade.footage cascade.policy
cascade.queries cascade.results cascade.roles
cascade.records cascade.settings
cascade.transcripts
cascade.search cascade.spoken cascade.storage cascade.video
cascade.format
cascade.files cascade.milvus cascade.models
cascade.gallery cascade.tables
cascade.sync
cascade.jobs
cascade.engine
cascade.doctor cascade.evaluation
covrage
serve
loadtests
benchmarks
loadtests.benchmarks loadtests.drills
"""
HEIGHT = {name: height for height, line in enumerate(LAYERS.splitlines()) for name in line.split()}


def module_of(file):
    return ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_of(file): file for package in PACKAGES for file in (ROOT / package).rglob("*.py")}


def imported_by(module):
    """Imports inside functions count too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            whole = [f"{node.module}.{alias.name}" for alias in node.names]
            yield from (name if name in MODULES else node.module for name in whole)


IMPORTS = {module: set(imported_by(module)) for module in MODULES}


def layer(module):
    has_own_layer = module.startswith(("cascade.", "loadtests.benchmarks", "loadtests.drills"))
    return ".".join(module.split(".")[: 2 if has_own_layer else 1])


@pytest.mark.parametrize(
    ("package", "forbidden"),
    [
        ("cascade", {"covrage", "serve", "loadtests", "tests", "ray", "fastapi", "starlette", "typer"}),
        ("covrage", {"serve", "loadtests", "tests", "ray", "fastapi", "starlette", "typer"}),
        ("serve", {"loadtests", "tests", "locust"}),
    ],
)
def test_imports_point_one_way(package, forbidden):
    imports = [(module, name) for module in MODULES if module.startswith(package) for name in IMPORTS[module]]
    assert imports
    assert [(module, name) for module, name in imports if name.split(".")[0] in forbidden] == []


def test_the_load_tester_needs_no_checkout():
    imports = {name for module in MODULES if layer(module) == "loadtests" for name in IMPORTS[module]}
    assert "locust" in imports
    assert [name for name in imports if name.split(".")[0] in ("tests", "benchmarks")] == []


def test_a_layer_imports_only_lower_ones():
    pairs = [(module, name) for module in MODULES for name in IMPORTS[module] & MODULES.keys()]
    across = [(module, name) for module, name in pairs if layer(module) != layer(name)]
    assert across
    assert [(module, name) for module, name in across if HEIGHT[layer(name)] >= HEIGHT[layer(module)]] == []


def test_no_modules_import_each_other():
    # A package may gather its own modules, while they take a name from it.
    graph = {module: {name for name in names if not name.startswith(f"{module}.")} for module, names in IMPORTS.items()}
    assert set(TopologicalSorter(graph).static_order()) >= MODULES.keys()


def test_each_folder_says_what_belongs_there():
    folders = {file.parent for file in MODULES.values()}
    assert [
        str(it) for it in folders if not ast.get_docstring(ast.parse((it / "__init__.py").read_text("utf-8")))
    ] == []


def test_no_folder_has_more_than_15_modules():
    modules = Counter(file.parent for file in (*MODULES.values(), *(ROOT / "tests/drills").rglob("*.py")))
    assert {str(folder): count for folder, count in modules.items() if count > 15} == {}


def test_help_loads_nothing_heavy():
    script = "from serve.cli.main import main; main()"
    done = subprocess.run([sys.executable, "-X", "importtime", "-c", script, "--help"], capture_output=True, text=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "search" in done.stdout
    assert "typer" in loaded
    assert not loaded & {"torch", "transformers", "ray", "pymilvus", "av", "matplotlib", "fastapi", "kubernetes"}
