"""What differs on a host with GPUs, as far as it can be shown without one."""

import logging
import os
import shutil
import subprocess
import sysconfig
from types import SimpleNamespace

import pytest

from cascade.doctor import examine
from cascade.models.qwen import vllm_engine
from cascade.models.qwen.checks import cuda
from cascade.models.qwen.loading import load_inputs
from cascade.models.qwen.sizes import batch_tokens
from cascade.settings import Settings
from cascade.settings.profiles import ROLES
from tests.qwen.helpers import settings_for
from tests.support.components import missing
from tests.support.tiny_qwen import need

GIB = 1 << 30
# Weights in GiB, then layers, how many of them keep no keys, their heads and the heads' size.
PUBLISHED = {
    "Qwen3-VL-Embedding-2B": (4.0, 28, 0, 8, 128),
    "Qwen3-VL-Reranker-2B": (4.0, 28, 0, 8, 128),
    "Qwen3-VL-Reranker-8B": (16.4, 36, 0, 8, 128),
    "Qwen3.5-4B": (8.7, 32, 24, 4, 256),
    "Qwen3.5-9B": (18.0, 32, 24, 4, 256),
}


@pytest.mark.parametrize(
    ("profile", "shares", "gpus", "tokens"),
    [
        ("paper", (0, 0, 0), (80, 80, 80), [8192, 16384, 8192]),
        ("paper", (0, 0, 0), (16, 32, 32), [8192, 16384, 8192]),
        ("paper", (0, 0, 0), (10, 24, 24), [2048, 2048, 2048]),
        ("paper", (0.15, 0.35, 0.4), (80, 80, 80), [8192, 8192, 8192]),
        ("single-gpu", (0, 0, 0), (40, 40, 40), [4096, 4096, 8192]),
    ],
)
async def test_a_batch_follows_the_role_and_the_memory_to_spare(tmp_path, profile, shares, gpus, tokens):
    settings = Settings(profile=profile, qwen={r: {"memory_share": s} for r, s in zip(ROLES, shares, strict=True)})
    found = []
    for role, gpu in zip(ROLES, gpus, strict=True):
        inputs = await load_inputs(settings_for(), role)
        inputs.deployed, inputs.folder = settings.qwen.deployed(role, profile), tmp_path
        weights, layers, linear, heads, size = PUBLISHED[inputs.deployed.model.removeprefix("Qwen/")]
        shape = {"num_hidden_layers": layers, "num_key_value_heads": heads, "head_dim": size}
        vars(inputs.config.text_config).update(shape, layer_types=["linear_attention"] * linear)
        with (tmp_path / "model.safetensors").open("wb") as sparse:
            sparse.truncate(int(weights * GIB))
        found.append(batch_tokens(settings, inputs, gpu * GIB))
    assert found == tokens


@pytest.mark.parametrize(
    ("given", "tokens"),
    [({}, 16384), ({"max_num_batched_tokens": 512}, 512), ({"enable_chunked_prefill": False}, "a whole prompt")],
)
async def test_vllm_takes_that_batch_unless_its_arguments_say_otherwise(given, tokens):
    settings = settings_for("vllm", qwen={"reranker": {"memory_share": 0.9, "engine_args": given}})
    inputs = await load_inputs(settings, "reranker")
    vllm_engine.set_environment()
    from vllm import AsyncEngineArgs

    arguments = AsyncEngineArgs(**vllm_engine.engine_arguments(settings, inputs))
    config = vllm_engine.configured(settings, inputs, arguments, 80 * GIB)
    expected = config.model_config.max_model_len if tokens == "a whole prompt" else tokens
    assert config.scheduler_config.max_num_batched_tokens == expected


@pytest.mark.parametrize(("given", "used"), [(None, False), ("1", True)])
def test_the_sampler_that_needs_nvcc_is_off_unless_asked_for(monkeypatch, given, used):
    need("vllm")
    name = "VLLM_USE_FLASHINFER_SAMPLER"
    monkeypatch.setenv(name, given or "")
    if not given:
        del os.environ[name]
    vllm_engine.set_environment()
    from vllm.envs import environment_variables

    assert environment_variables[name]() is used


def test_vllms_warning_of_missing_kernels_is_shown_at_our_log_level(monkeypatch, capsys):
    need("vllm")
    vllm_engine.set_environment()
    from vllm.utils import flashinfer

    hopper = SimpleNamespace(is_cuda=lambda: True, has_device_capability=lambda least: least <= 90)
    monkeypatch.setattr(flashinfer, "current_platform", hopper)
    monkeypatch.setattr(flashinfer, "has_flashinfer", lambda: True)
    monkeypatch.setattr(flashinfer, "_installed_version", {"flashinfer-python": "0.7.0"}.get)
    # pytest listens to any logger that does not propagate.
    monkeypatch.setattr(flashinfer.logger, "handlers", [])
    assert logging.getLogger("vllm").level == logging.ERROR
    vllm_engine.warn_of_missing_kernels()
    assert "vllm download-kernels" in capsys.readouterr().err


@pytest.fixture
def host(monkeypatch, tmp_path):
    """The doctor's failures with a CUDA 13.0 build of torch, and a driver that runs the given version."""
    import torch

    compiler = shutil.which("gcc") or missing("gcc is not installed")
    (tmp_path / "include").mkdir()
    (tmp_path / "include" / "Python.h").touch()
    usual = sysconfig.get_path
    monkeypatch.setattr(
        sysconfig, "get_path", lambda name, *more: tmp_path / name if name == "include" else usual(name, *more)
    )
    monkeypatch.delenv("CC", raising=False)

    async def failures(driver=13000):
        library = tmp_path / f"libcuda-{driver}.so"
        if driver and not library.exists():
            code = f"int cuDriverGetVersion(int *version) {{ *version = {driver}; return 0; }}"
            subprocess.run([compiler, "-xc", "-shared", "-o", library, "-"], input=code, text=True, check=True)
        monkeypatch.setattr(cuda, "DRIVER", str(library))
        monkeypatch.setattr(torch.version, "cuda", "13.0")
        # With no store and no model, nothing slow is started.
        nothing = {"store": {"url": "/dev/null/store"}, "qwen": {"embedder": {"model": str(tmp_path / "absent")}}}
        _, *checks, _ = await examine(Settings(profile="paper", **nothing), ["embedder"])
        assert checks and all(check.detail and (check.passed or check.advice) for check in checks)
        return {check.name: check.detail for check in checks if not check.passed}

    return failures


async def test_the_doctor_checks_the_driver(host):
    assert await host() == await host(driver=13020) == {}
    old = "it runs CUDA 12.8, and torch is built for 13.0"
    assert await host(driver=12080) == {"NVIDIA's driver is new enough": old}
    assert list(await host(driver=None)) == ["NVIDIA's driver is new enough"]


async def test_the_doctor_checks_the_compiler_and_the_headers(host, monkeypatch, tmp_path):
    (tmp_path / "include" / "Python.h").unlink()
    assert list(await host()) == ["Python's headers are there"]
    monkeypatch.setenv("PATH", str(tmp_path))
    assert await host() == {"a C compiler works": "neither gcc nor clang is on the PATH"}
