"""The one builder of the Ray Serve application, for `covrage serve` and for a Serve config's `import_path`."""

from typing import Any

from ray import serve
from ray.serve.config import RequestRouterConfig

from cascade.settings import Settings, profile_of
from cascade.settings.profiles import ROLES
from serve.deployments.api import ApiReplica
from serve.deployments.arguments import public_args, refuse_secrets
from serve.deployments.gallery import GalleryReplica
from serve.deployments.health import check_seconds
from serve.deployments.ingestion import IngestionReplica
from serve.deployments.models import ModelReplica, TranscriberReplica
from serve.deployments.plan import options
from serve.deployments.searching import CascadeReplica

# Ray warns of each refused call, and logs each call at INFO. Our own log and metrics say the same more briefly.
RAY_LOGGING = {"encoding": "JSON", "log_level": "ERROR", "enable_access_log": False}
# Ray replaces a replica that misses three health checks in a row, each of which may take this long.
_SILENCE_SECONDS = 10


def build(args: dict[str, Any]) -> serve.Application:
    """`args` are settings. Secrets come from the `COVRAGE_*` variables of each replica's node."""
    settings = Settings.load(**args)
    refuse_secrets(args, settings)
    return application(settings)


def application(settings: Settings) -> serve.Application:
    args = public_args(settings)

    def bind(replica: type, name: str, *more: Any) -> serve.Application:
        return serve.deployment(replica, **options(name, settings), **_conduct(name, settings)).bind(args, *more)

    gallery = bind(GalleryReplica, "gallery")
    models = {name: bind(ModelReplica, name) for name in profile_of(settings).roles}
    base = {"gallery": gallery, "embedder": models["embedder"]}
    cascade = bind(CascadeReplica, "cascade", base | models)
    ingestion = bind(IngestionReplica, "ingestion", base | {"transcriber": bind(TranscriberReplica, "transcriber")})
    behind_api = base | {"cascade": cascade, "ingestion": ingestion}
    return bind(serve.ingress()(ApiReplica), "api", behind_api, settings.api.has_keys)


def _conduct(name: str, settings: Settings) -> dict[str, Any]:
    common = {
        "health_check_period_s": settings.service.health_seconds,
        "health_check_timeout_s": _SILENCE_SECONDS + (check_seconds(settings) if name in ROLES else 0),
        "graceful_shutdown_wait_loop_s": 0.2,
        "graceful_shutdown_timeout_s": settings.service.drain_seconds,
        # Leaves the limit to RAY_SERVE_MAX_PER_REPLICA_RETRY_COUNT, which is 3 unless the nodes raise it.
        "max_constructor_retry_count": 1_000_000,
        "logging_config": RAY_LOGGING,
    }
    if name == "api":
        return {**common, "backpressure_config": {"retry_after_s": 1}}
    # A call that finds every replica full asks again after at most this long.
    router = RequestRouterConfig(request_router_class="serve.calls.router:PoolRouter", max_backoff_s=0.05)
    return {**common, "request_router_config": router}
