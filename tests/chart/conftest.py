import pytest

from tests.chart.operator import Operator
from tests.support.control_plane import namespace, running_control_plane


@pytest.fixture(scope="package")
def control_plane(tmp_path_factory):
    with running_control_plane(tmp_path_factory.mktemp("control-plane")) as plane:
        yield plane


@pytest.fixture
def cluster(control_plane):
    """A new namespace, in a cluster that has the CRDs but no node and no storage class."""
    with namespace(control_plane) as made:
        yield made


@pytest.fixture
def operator(cluster):
    return Operator(cluster)
