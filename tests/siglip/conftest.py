import pytest

from tests.support import tiny_siglip


@pytest.fixture(scope="package")
def checkpoints(tmp_path_factory):
    return {kind: tiny_siglip.write(kind, tmp_path_factory.mktemp(kind)) for kind in tiny_siglip.KINDS}


@pytest.fixture(autouse=True)
def _no_hub(monkeypatch):
    """Keeps a mistake in a test from downloading the real weights."""
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
