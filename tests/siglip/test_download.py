"""Downloads from a stand-in for the Hub that hangs up."""

import pytest

from cascade.errors import ModelError, TransientModelError
from cascade.models.siglip.checkpoint import locate
from tests.qwen.hub import stand_in

MODEL = "some/encoder"


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    with stand_in(tmp_path_factory.mktemp("home"), locate) as both:
        yield both


@pytest.fixture
def cut_off(started, checkpoints, tmp_path):
    """The hub, a way to download from it, and the weights, after a download that got a third of them."""
    hub, fetch = started
    hub.reset()
    hub.commits[MODEL] = {"a" * 40: checkpoints["siglip2"]}
    weights = (checkpoints["siglip2"] / "model.safetensors").read_bytes()
    hub.weights_limit = len(weights) // 3 // 1024 * 1024
    with pytest.raises(TransientModelError, match="goes on where it stopped"):
        fetch(MODEL, tmp_path, False)
    hub.weights_limit = None
    return hub, lambda: fetch(MODEL, tmp_path, False), weights


def test_a_download_goes_on_where_it_stopped_and_then_the_hub_is_left_alone(cut_off):
    hub, fetch, weights = cut_off
    assert (fetch() / "model.safetensors").read_bytes() == weights
    assert hub.weights_sent == len(weights)
    hub.requests = 0
    assert (fetch() / "config.json").exists() and hub.requests == 0


def test_a_part_that_was_damaged_is_found_and_fetched_again(cut_off, tmp_path):
    _, fetch, weights = cut_off
    (part,) = tmp_path.rglob("*.part")
    part.write_bytes(bytes(part.stat().st_size))
    with pytest.raises(ModelError, match="arrived damaged"):
        fetch()
    assert (fetch() / "model.safetensors").read_bytes() == weights
