import pytest

from tests.support.kube_api import kube_api


@pytest.fixture(scope="package")
def _api(tmp_path_factory):
    with kube_api(tmp_path_factory.mktemp("kube")) as api:
        yield api


@pytest.fixture
def api(_api):
    """An empty cluster."""
    _api.reset()
    return _api
