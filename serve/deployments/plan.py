"""Which deployments some settings call for, and Ray Serve's options for each. Importing this loads no Ray."""

from collections import Counter
from typing import Any

from cascade.errors import SettingsError
from cascade.settings import Settings, profile_of
from cascade.settings.profiles import ROLES
from cascade.settings.service import Deployment
from serve.deployments import APP
from serve.deployments.arguments import public_args

CPU_DEPLOYMENTS = ("api", "cascade", "ingestion", "gallery")
RESOURCES = ("covrage-cpu", *(f"covrage-{role}" for role in ROLES))
"""What a node declares to take each kind of replica."""

# The amount is tiny, so that the resource marks a node without limiting how many replicas it takes.
_MARK = 0.001
_CLUSTER_REPLICAS = 4
# A model with this share of a GPU leaves nothing that another could use.
_WHOLE_GPU = 0.9


def deployment_names(settings: Settings) -> list[str]:
    return [*CPU_DEPLOYMENTS, "transcriber", *profile_of(settings).roles]


def options(name: str, settings: Settings) -> dict[str, Any]:
    """Returns a deployment's options, which fit both a Serve config's `deployments` and `serve.deployment`."""
    size: Deployment = getattr(settings.service, name)
    most = size.max_replicas or max(size.min_replicas, _CLUSTER_REPLICAS)
    if name == "gallery" and most > 1 and settings.milvus.uri is None:
        raise SettingsError("Milvus Lite has one owner: set milvus.uri, or keep service.gallery.max_replicas at 1")
    return {
        "name": name,
        "autoscaling_config": {
            "min_replicas": size.min_replicas,
            "max_replicas": most,
            "target_ongoing_requests": size.target or size.concurrency / 2,
            "upscale_delay_s": size.upscale_seconds,
            "downscale_delay_s": size.downscale_seconds,
            # Ray's own ten seconds would add that long to every change.
            "metrics_interval_s": 1,
            "look_back_period_s": max(size.upscale_seconds, 2),
            **({"policy": {"policy_function": "serve.deployments.autoscaling.on_pairs"}} if name == "reranker" else {}),
        },
        "max_ongoing_requests": size.concurrency,
        "max_queued_requests": size.queue,
        "ray_actor_options": {
            "num_cpus": size.cpus,
            "num_gpus": _gpus(name, settings),
            "resources": {f"covrage-{name if name in ROLES else 'cpu'}": _MARK} if settings.service.pinned else {},
        },
        **({"user_config": {"policy": settings.policy, "gates": settings.gates}} if name == "cascade" else {}),
    }


def least_resources(settings: Settings) -> dict[str, float]:
    """What the cluster must have for every deployment to run one replica, or its fewest if that is more.

    The transcriber counts only if it is kept running, since most services never start it.
    """
    needs: dict[str, float] = Counter()  # type: ignore[assignment]
    shares: list[float] = []
    for name in deployment_names(settings):
        planned = options(name, settings)
        actor, fewest = planned["ray_actor_options"], planned["autoscaling_config"]["min_replicas"]
        replicas = fewest if name == "transcriber" else max(fewest, 1)
        for resource, amount in {"CPU": actor["num_cpus"], "GPU": 0, **actor["resources"]}.items():
            needs[resource] += amount * replicas
        shares += [actor["num_gpus"]] * replicas
    needs["GPU"] = _packed(shares)
    return needs


def serve_config(settings: Settings, host: str, port: int) -> dict[str, Any]:
    """Builds a Serve config. Sizes and thresholds go under `deployments`, as changing `args` restarts every replica."""
    args = public_args(settings)
    for key in ("policy", "gates"):
        args.pop(key, None)
    for name in (*CPU_DEPLOYMENTS, *ROLES, "transcriber"):
        args.get("service", {}).pop(name, None)
    application = {
        "name": APP,
        "route_prefix": "/",
        "import_path": "serve.app:build",
        "args": {key: value for key, value in args.items() if value != {}},
        "deployments": [options(name, settings) for name in deployment_names(settings)],
    }
    return {"proxy_location": "EveryNode", "http_options": {"host": host, "port": port}, "applications": [application]}


def _gpus(name: str, settings: Settings) -> float:
    if name not in ROLES or name in settings.remote.models:
        return 0
    given: float | None = getattr(settings.service, name).gpus
    if given is not None:
        return given
    if not profile_of(settings).models[name].needs_gpu:
        return 0
    deployed = settings.qwen.deployed(name, settings.profile)
    shares_a_gpu = deployed.tensor_parallel == 1 and deployed.memory_share < _WHOLE_GPU
    return deployed.memory_share if shares_a_gpu else deployed.tensor_parallel


def _packed(shares: list[float]) -> float:
    """The GPUs that hold these replicas. A fraction cannot lie across two, so three of 0.6 need three."""
    free: list[float] = []
    for share in sorted((share for share in shares if 0 < share < 1), reverse=True):
        roomy = next((gpu for gpu, room in enumerate(free) if room >= share - 1e-9), None)
        if roomy is None:
            free.append(1 - share)
        else:
            free[roomy] -= share
    return len(free) + sum(share for share in shares if share >= 1)
