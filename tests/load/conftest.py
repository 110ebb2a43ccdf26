import pytest

from tests.support.service import running

KEY = "a-key-for-the-load-tests"


@pytest.fixture(scope="package")
def simulated(tmp_path_factory):
    """The URL of the real service with simulated models, two rerankers and a key."""
    folder = tmp_path_factory.mktemp("simulated")
    service = {"family": "loadtests.simulated", "health_seconds": 1, "reranker": {"min_replicas": 2}}
    quick_metrics = {"RAY_metrics_report_interval_ms": "1000"}
    with running(folder, quick_metrics, profile="paper", service=service, api={"write_keys": [KEY]}) as started:
        yield started.url
