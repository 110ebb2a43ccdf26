"""From settings to Ray's options and arguments, with no cluster."""

import json
from types import SimpleNamespace

import pytest
from ray.serve.config import AutoscalingConfig
from ray.serve.schema import ServeDeploySchema

from cascade.errors import SettingsError
from cascade.settings import Settings
from cascade.settings.profiles import ROLES
from serve.deployments.arguments import public_args, refuse_secrets, secret_names, secret_variables
from serve.deployments.autoscaling import on_pairs
from serve.deployments.plan import least_resources, options, serve_config

pytestmark = pytest.mark.filterwarnings("ignore:The `metrics_interval_s` field")

SECRETS = {
    "api": {"write_keys": ['["hush-hush-hush-hush",1]'], "read_keys": ["hush-hush-hush-hush-2"]},
    "milvus": {"uri": "http://127.0.0.1:1", "token": "{hush}"},
    "store": {"options": {"secret_access_key": "hush", "region": "here"}},
}


@pytest.mark.parametrize("profile", ["lite", "paper", "single-gpu"])
def test_the_config_passes_rays_schema_with_unknown_keys_forbidden(profile):
    config = serve_config(Settings(profile=profile, service={"generator": {"min_replicas": 0}}), "127.0.0.1", 8000)
    ServeDeploySchema.model_validate(config, extra="forbid")
    for deployment in config["applications"][0]["deployments"]:
        AutoscalingConfig.model_validate(deployment["autoscaling_config"], extra="forbid")
        assert deployment["max_queued_requests"] > 0


def test_thresholds_and_sizes_stay_out_of_the_arguments_that_restart_replicas():
    tuned = Settings(policy="fast", gates={"max_pool": 20}, service={"reranker": {"max_replicas": 9}})
    assert serve_config(tuned, "127.0.0.1", 8000)["applications"][0]["args"] == {"profile": "lite"}


def shares(*each):
    return {role: {"memory_share": share} for role, share in zip(ROLES, each, strict=True)}


@pytest.mark.parametrize(
    ("values", "reserved"),
    [
        ({"profile": "paper"}, [1, 1, 1]),
        ({"profile": "single-gpu"}, [0.25, 0.25, 0.4]),
        ({"profile": "paper", "qwen": shares(0.15, 0.35, 0.4)}, [0.15, 0.35, 0.4]),
        ({"profile": "single-gpu", "qwen": {"generator": {"tensor_parallel": 2}}}, [0.25, 0.25, 2]),
        ({"profile": "single-gpu", "service": {"reranker": {"gpus": 1}}}, [0.25, 1, 0.4]),
    ],
)
def test_a_replica_reserves_the_memory_that_its_model_takes(values, reserved):
    assert [options(role, Settings(**values))["ray_actor_options"]["num_gpus"] for role in ROLES] == reserved


@pytest.mark.parametrize(
    ("values", "gpus"),
    [
        ({"profile": "lite"}, 0),
        ({"profile": "paper"}, 3),
        ({"profile": "single-gpu"}, 1),
        ({"profile": "paper", "qwen": shares(0.15, 0.35, 0.4)}, 1),
        ({"profile": "paper", "qwen": shares(0.6, 0.6, 0.6)}, 3),
        ({"profile": "single-gpu", "service": {"generator": {"min_replicas": 2}}}, 2),
        ({"profile": "paper", "qwen": {"generator": {"tensor_parallel": 2}}}, 4),
        ({"profile": "paper", "service": {"reranker": {"min_replicas": 3, "gpus": 0.5}}}, 4),
    ],
)
def test_the_gpus_that_a_profile_needs(values, gpus):
    assert least_resources(Settings(**values))["GPU"] == pytest.approx(gpus)


def test_unpinned_replicas_ask_for_no_resource_of_ours():
    assert set(least_resources(Settings(service={"pinned": False}))) == {"CPU", "GPU"}


def test_changing_one_size_keeps_the_deployments_other_defaults():
    assert Settings(service={"ingestion": {"queue": 5}}).service.ingestion.concurrency == 2


@pytest.mark.parametrize(
    ("service", "cause"),
    [
        ({"embedder": {"min_replicas": 0}}, "only the generator"),
        ({"reranker": {"min_replicas": 3, "max_replicas": 2}}, "below min_replicas"),
        ({"api": {"gpus": 1}}, "unknown key"),
        ({"gallery": {"max_replicas": 2}}, "Milvus Lite has one owner"),
    ],
)
def test_impossible_sizes_are_refused(service, cause):
    with pytest.raises(SettingsError, match=cause):
        options("gallery", Settings.load(service=service))


def test_arguments_and_variables_together_give_the_same_settings(monkeypatch, tmp_path):
    settings = Settings(data_dir=tmp_path, profile="paper", frames={"rerank": {"size": 128}}, **SECRETS)
    args = json.dumps(public_args(settings))
    assert "hush" not in args and "**" not in args
    for name, value in secret_variables(settings).items():
        monkeypatch.setenv(name, value)
    assert Settings.load(**json.loads(args)) == settings


def test_the_variables_that_nodes_need_are_named():
    assert secret_names(Settings(**SECRETS, api_key="the client's own")) == [
        "COVRAGE_STORE__OPTIONS__SECRET_ACCESS_KEY",
        "COVRAGE_MILVUS__TOKEN",
        "COVRAGE_API__READ_KEYS",
        "COVRAGE_API__WRITE_KEYS",
    ]


@pytest.mark.parametrize("section", SECRETS)
def test_a_secret_among_the_arguments_is_refused(section):
    with pytest.raises(SettingsError, match=f"set COVRAGE_{section.upper()}__"):
        refuse_secrets({section: SECRETS[section]}, Settings(**SECRETS))


@pytest.mark.parametrize("replicas", [1, 2, 5])
def test_the_same_pairs_ask_for_the_same_rerankers_however_they_are_spread(replicas):
    context = SimpleNamespace(
        aggregated_metrics={"items": dict.fromkeys(range(replicas), 40 / replicas)},
        total_queued_requests=4 * replicas,
        current_num_replicas=replicas,
        config=SimpleNamespace(get_target_ongoing_requests=lambda: 4),
    )
    assert on_pairs(context) == (3, {})
