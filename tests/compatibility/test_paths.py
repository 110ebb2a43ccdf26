"""The types in released signatures, and the modules that released docs and charts import or run, at their old paths."""

import importlib.util
import pkgutil

import pytest

TYPES = {
    "cascade.footage": "FramePolicy Images Probing View ViewName",
    "cascade.gallery.media": "Media",
    "cascade.gallery.reindexing": "OnProgress",
    "cascade.gallery.reports": "Problem Reindexed Repaired",
    "cascade.gallery.searching": "OnRanking",
    "cascade.gallery.store": "Store Versioned",
    "cascade.models.local": "ModelSource",
    "cascade.policy": "Policy PolicyName",
    "cascade.roles": "Candidate Describer Embedder Models Prober QueryEmbedder Reranker Source Vector Verifier",
    "cascade.settings.api": "Api",
    "cascade.settings.limits": "Limits",
    "cascade.settings.qwen": "Deployed Generation PromptFiles Qwen",
    "cascade.settings.retries": "Retries",
    "cascade.settings.service": "Deployment ModelDeployment Service",
    "cascade.settings.storage": "Milvus Store",
    "cascade.settings.video": "Decoding Splitting",
    "serve.client.asynchronous": "AsyncClient",
    "serve.client.blocking": "Client",
    "serve.flow": "proxy_middleware",
    "serve.local.service": "LocalService",
    "serve.messages": "ImportSource ImportStatus ImportSummary ItemError ServerInfo",
}
RUN = """serve.app serve.smoke serve.deployments.environment serve.cluster.schema serve.cli.main loadtests.__main__
loadtests.simulated loadtests.drills.__main__ loadtests.benchmarks.__main__ loadtests.benchmarks.decoding
loadtests.benchmarks.lite_index loadtests.benchmarks.scaling_gallery loadtests.benchmarks.lite_search
loadtests.benchmarks.shots serve.download"""
FORWARDING = ("loadtests.benchmarks.", "loadtests.drills.")


@pytest.mark.parametrize("module", TYPES)
def test_a_released_type_is_where_it_was(module):
    assert [name for name in TYPES[module].split() if not hasattr(pkgutil.resolve_name(module), name)] == []


def test_a_released_module_is_where_it_was():
    assert [module for module in RUN.split() if not importlib.util.find_spec(module)] == []


@pytest.mark.parametrize("module", [name for name in RUN.split() if name.startswith(FORWARDING)])
def test_a_released_drill_or_benchmark_forwards_to_its_new_place(module):
    target = pkgutil.resolve_name(f"{module}:main").__module__
    assert target.startswith(("benchmarks.", "tests.drills."))
    assert target.rpartition(".")[2] == module.rpartition(".")[2]
