"""What follows from giving a role a server."""

import asyncio
import json

import pytest

from cascade.errors import SettingsError
from cascade.models import identity_of
from cascade.models.servers.commands import serve_line
from cascade.settings import Settings, profile_of
from cascade.settings.profiles import PROFILES, ROLES
from serve.deployments.arguments import public_args, refuse_secrets, secret_variables
from serve.deployments.health import Health
from serve.deployments.plan import deployment_names, least_resources, serve_config
from tests.support.components import ROOT
from tests.support.roles import ColourModel

SERVER = {"url": "http://models.test/v1", "model": "a-model"}
KEY = "sk-secret-0123456789"


def given(profile, *roles, **fields):
    return Settings(profile=profile, remote={role: {**SERVER, **fields} for role in roles})


@pytest.mark.parametrize(
    ("profile", "roles", "left_out", "policy", "rerank_query", "bypass_margin"),
    [
        ("lite", "reranker generator", [], "paper", "text", 0.05),
        ("lite", "generator", [], "paper", "grounded", 0.05),
        ("lite", "reranker", ["describe", "verify"], "grounded", "grounded", 0.05),
        ("lite", "embedder", ["describe", "verify"], "grounded", "grounded", 0.25),
        ("cpu", "reranker generator", [], "paper", "text", 0.028),
        ("siglip", "reranker", ["describe", "verify"], "grounded", "grounded", 0.25),
        ("siglip", "reranker generator", [], "paper", "text", 0.25),
        ("paper", "reranker", [], "paper", "text", 0.25),
    ],
)
def test_the_stages_and_gates_follow(profile, roles, left_out, policy, rerank_query, bypass_margin):
    settings = given(profile, *roles.split())
    used = settings.policy_named()
    assert (profile_of(settings).left_out, used.name) == (left_out, policy)
    assert (used.rerank_query, used.bypass_margin) == (rerank_query, bypass_margin)
    assert settings.frames == PROFILES[profile].frames


def test_ray_runs_each_remote_role_without_a_gpu():
    assert deployment_names(given("lite", "generator"))[-3:] == list(ROLES)
    assert [least_resources(given("paper", *ROLES[:count]))["GPU"] for count in range(4)] == [3, 2, 1, 0]


async def test_a_replica_is_not_ended_for_waiting_on_a_slow_server():
    health = Health(ColourModel(None), Settings(retries={"call_seconds": 0.01}), on_server=True)
    with health.asking():
        await asyncio.sleep(0.02)
        assert await health.fault() is None


def test_a_key_travels_apart_from_rays_arguments(monkeypatch):
    settings = given("siglip", *ROLES, key=KEY, extra_body={"top_k": None})
    assert KEY not in json.dumps([serve_config(settings, "", 0), identity_of(settings), repr(settings)])
    with pytest.raises(SettingsError, match="COVRAGE_REMOTE__GENERATOR__KEY"):
        refuse_secrets({"remote": {"generator": {"key": KEY}}}, settings)
    for name, value in secret_variables(settings).items():
        monkeypatch.setenv(name, value)
    assert Settings.load(**public_args(settings)).remote == settings.remote


@pytest.mark.parametrize("path", ["", "/", "/v1", "/v1/ ", "/v1/chat/completions", "/v1/embeddings", "/classify"])
def test_a_url_as_people_paste_it(path):
    assert given("lite", "reranker", url=f"http://h.test:8{path}").remote.reranker.url == "http://h.test:8/v1"


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (f"generator: {{url: 'localhost:11434', model: m, key: {KEY}}}", "must be a URL"),
        ("generator: {url: 'http://h.test:port', model: m}", "must be a URL"),
        (f"generator: {{url: 'http://me:{KEY}@h.test', model: m}}", "no password"),
        (f"generator: {{url: 'http://h.test/v1?key={KEY}', model: m}}", "no query"),
        (f"generator: {{url: 'http://h.test', key: {KEY}}}", "go together"),
        ("generator: {model: m}", "go together"),
        (f"generator: {{url: 'http://h.test', model: m, key: Bearer {KEY}}}", "no spaces"),
        (f"generator: {{key: {KEY} ]", "malformed.* line 2"),
        ("embedder: {url: 'http://h.test', model: m, api: chat}", "needs vLLM"),
    ],
)
def test_a_mistake_is_named_without_the_key(text, said, tmp_path):
    (file := tmp_path / "covrage.yaml").write_text(f"remote:\n  {text}\n")
    with pytest.raises(SettingsError, match=said) as raised:
        Settings.load(file)
    assert KEY[-8:] not in str(raised.value)


def test_the_manual_has_the_lines_that_the_doctor_prints():
    manual = " ".join((ROOT / "docs/model-servers.md").read_text("utf-8").replace("\\\n", "").split())
    for port, role in enumerate(ROLES, 8001):
        model = Settings().qwen.deployed(role, "paper").model
        assert serve_line(given("lite", role, url=f"http://gpu.test:{port}", model=model), role) in manual
    small = serve_line(given("single-gpu", "reranker", model="my model"), "reranker")
    assert "Reranker-2B" in small and "--served-model-name 'my model'" in small and "tie_word" not in small
