import pytest

from cascade.settings import Settings
from serve import local

KEY = "a-key-for-the-load-tests"


@pytest.fixture(scope="package")
def simulated(tmp_path_factory):
    """The URL of the real service with simulated models, two rerankers and a key."""
    folder = tmp_path_factory.mktemp("simulated")
    service = {"family": "loadtests.simulated", "health_seconds": 1, "reranker": {"min_replicas": 2}}
    settings = Settings(profile="paper", data_dir=folder / "data", service=service, api={"write_keys": [KEY]})
    quick_metrics = {"RAY_metrics_report_interval_ms": "1000"}
    with (folder / "log").open("w") as log, local.running(settings, env=quick_metrics, log=log) as started:
        yield started.url
