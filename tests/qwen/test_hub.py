"""Pinned revisions, and what a failed download says."""

import re

import numpy as np
import pytest

from cascade.errors import ModelError, TransientModelError
from cascade.models import qwen
from cascade.settings import Settings
from cascade.settings.profiles import ROLES
from tests.qwen.helpers import Noise, copy_of, edit_weights, settings_for
from tests.qwen.hub import stand_in
from tests.support.tiny_qwen import checkpoint

MODEL, PIN, NEWER = "Qwen/Qwen3-VL-Embedding-2B", "9f2f7e710d6d81056aa5c0a4f04764fec6bb7bda", "f" * 40
# What the first release stored in a gallery for the weights of `counted`, which it took from `main`.
RELEASED_FINGERPRINT = {
    "weights": "3a3f77f9b7e4d0d1dfc9de2df6843d2a",
    "quantization": None,
    "instruction": "",
    "pooled_token": "<|endoftext|>",
    "layout": "outer vision marks, the mean true time of each step",
    "resize": "bicubic to the nearest multiple of 32",
    "normalisation": [0.5] * 6,
    "processor_args": {},
}


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    with stand_in(tmp_path_factory.mktemp("home")) as both:
        yield both


@pytest.fixture
def hub(running):
    hub, _ = running
    hub.reset()
    hub.commits[MODEL] = {PIN: checkpoint("embedder"), NEWER: checkpoint("embedder")}
    return hub


@pytest.fixture
def fetch(running, tmp_path):
    _, locate = running
    return lambda offline=False, **embedder: locate(
        Settings(profile="paper", qwen={"embedder": embedder}), "embedder", tmp_path / "cache", offline
    )


def counted(weights):
    """Sets weights that are the same on any machine, which torch's random numbers are not."""
    import torch

    for tensor in weights.values():
        tensor.copy_(torch.from_numpy(np.arange(tensor.numel()) % 17 / 64 - 0.125).view_as(tensor))


@pytest.mark.parametrize("profile", ["paper", "single-gpu"])
def test_the_profiles_models_are_pinned_and_no_others(profile):
    def revision(role, **given):
        return Settings(qwen={role: given}).qwen.deployed(role, profile).revision

    for role in ROLES:
        assert re.fullmatch("[0-9a-f]{40}", revision(role))
        assert revision(role, model="someone/tuned") is None
        assert revision(role, revision="main") == "main"


def test_the_pinned_commit_is_taken_when_main_has_moved_and_then_needs_no_hub(hub, fetch):
    assert (fetch().name, fetch(revision="main").name) == (PIN, NEWER)
    hub.reset()
    assert (fetch().name, hub.requests) == (PIN, 0)


async def test_a_gallery_of_the_first_release_fits_the_pinned_embedder(hub, fetch, tmp_path):
    folder = copy_of("embedder", tmp_path)
    edit_weights(folder, counted)
    hub.commits[MODEL] = {PIN: folder}
    embedder = await qwen.load_embedder(settings_for(qwen={"embedder": {"model": str(fetch())}}), Noise())
    assert (await embedder.space()).fingerprint == RELEASED_FINGERPRINT
    await embedder.close()


@pytest.mark.parametrize("fault", [None, 404])
def test_an_unknown_pin_says_how_to_take_main(hub, fetch, fault):
    """A mirror may answer with a bare 404."""
    del hub.commits[MODEL][PIN]
    assert fetch(revision="main").name == NEWER
    hub.fault = fault
    with pytest.raises(ModelError, match=rf"does not know its revision {PIN}.*qwen\.embedder\.revision=main") as raised:
        fetch()
    assert raised.type is ModelError


@pytest.mark.parametrize("fault", ["hang up", 429, 503])
def test_a_hub_that_is_away_is_worth_another_try(hub, fetch, fault):
    hub.fault = fault
    with pytest.raises(TransientModelError, match=f"cannot fetch the embedder {MODEL}: the Hub cannot be reached"):
        fetch()
    hub.fault = None
    assert fetch().name == PIN


@pytest.mark.parametrize(
    ("given", "fault", "cause"),
    [
        ({"model": "someone/absent"}, None, "no such model"),
        ({"model": "not a name"}, None, "no such model"),
        ({}, 403, "HF_TOKEN"),
        ({}, 400, "status 400"),
        ({"offline": True}, None, "HF_HUB_OFFLINE"),
    ],
)
def test_a_lasting_cause_is_named_and_is_not_worth_another_try(hub, fetch, given, fault, cause):
    hub.fault = fault
    with pytest.raises(ModelError, match=cause) as raised:
        fetch(**given)
    assert raised.type is ModelError


def test_a_cache_that_cannot_be_written_is_not_blamed_on_the_hub(hub, fetch, tmp_path):
    (tmp_path / "cache").touch()
    with pytest.raises(ModelError, match="the cache cannot be written") as raised:
        fetch()
    assert raised.type is ModelError


@pytest.mark.parametrize("offline", [False, True])
def test_without_a_hub_a_cached_main_stands_in_for_our_pin_but_not_for_the_users(hub, fetch, offline):
    fetch(revision="main")
    hub.fault = "hang up"
    assert fetch(offline).name == NEWER
    with pytest.raises(ModelError, match="cannot fetch"):
        fetch(offline, revision=PIN)
