"""The Ray Serve deployments."""

from typing import Any, Literal, Self

from pydantic import ByteSize, Field, ValidationInfo, field_validator, model_validator

from cascade.common.schema import Strict


class Deployment(Strict):
    min_replicas: int = Field(1, ge=0)
    """The fewest replicas. Only the generator and the transcriber may have 0."""
    max_replicas: int | None = Field(None, ge=1)
    """The most replicas. The default is 4 on a cluster, and no more than the fewest on one machine."""
    concurrency: int = Field(16, ge=1)
    """Calls that one replica takes at once."""
    target: float | None = Field(None, gt=0)
    """Calls for each replica, running or queued, that autoscaling aims at; for the reranker, five pairs count as one.

    The default is half of `concurrency`.
    """
    queue: int = Field(256, ge=1)
    """Calls that each calling replica may hold back when all replicas are full. Any more are refused."""
    cpus: float = Field(1, ge=0)
    """CPUs that a replica reserves on a cluster."""
    upscale_seconds: float = Field(10, ge=0)
    """How long load must stay high before a replica is added."""
    downscale_seconds: float = Field(600, ge=0)
    """How long load must stay low before a replica is removed."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.max_replicas is not None and self.max_replicas < self.min_replicas:
            raise ValueError("max_replicas is below min_replicas")
        return self


class ModelDeployment(Deployment):
    gpus: float | None = Field(None, ge=0)
    """GPUs that a replica reserves. The default is its model's `memory_share`, or 1 from 0.9 up; 0 without Qwen."""


class Service(Strict):
    pinned: bool = True
    """Place each replica only on a node that declares its role's resource, such as `covrage-reranker`."""
    family: str | None = Field(None, pattern=r"^[\w.]+(:[\w.]+)?$")
    """The import path of a model family to use instead of the profile's: `module` or `module:object`."""
    lookahead: bool = True
    """Start later pages and verdicts early while replicas are idle. This never changes a ranking."""
    cache_bytes: ByteSize = ByteSize(64 << 20)
    """A cascade replica's memory for scores, descriptions and verdicts. With 0, it also shares no calls."""
    ingestion_calls: int = Field(2, ge=1)
    """Calls for ingestion that an embedder replica runs at once. A query never waits behind more than these."""
    replacement_seconds: float = Field(30, ge=0)
    """How long calls wait for a new replica after a deployment has lost its last one."""
    health_seconds: float = Field(5, gt=0)
    """Time between a replica's health checks."""
    drain_seconds: float = Field(30, ge=0)
    """How long a stopping replica may take to finish its calls."""
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    """`info` logs each request and search; `debug` also each call between deployments."""

    api: Deployment = Deployment(concurrency=256, target=32, queue=64, cpus=0.5)
    cascade: Deployment = Deployment(concurrency=32, queue=16, cpus=0.5)
    ingestion: Deployment = Deployment(concurrency=2, target=1.5, queue=32)
    gallery: Deployment = Deployment(concurrency=64, max_replicas=1, cpus=0.5)
    embedder: ModelDeployment = ModelDeployment(concurrency=32, target=4)
    reranker: ModelDeployment = ModelDeployment(target=4)
    generator: ModelDeployment = ModelDeployment(queue=64)
    transcriber: Deployment = Deployment(min_replicas=0, concurrency=8, target=2)

    @field_validator(
        "api", "cascade", "ingestion", "gallery", "embedder", "reranker", "generator", "transcriber", mode="before"
    )
    @classmethod
    def _start_from_its_own_defaults(cls, given: Any, info: ValidationInfo) -> Any:
        default = cls.model_fields[str(info.field_name)].default
        return {**default.model_dump(exclude_unset=True), **given} if isinstance(given, dict) else given

    @field_validator("api", "cascade", "ingestion", "gallery", "embedder", "reranker")
    @classmethod
    def _never_empty(cls, deployment: Deployment) -> Deployment:
        if deployment.min_replicas == 0:
            raise ValueError("only the generator and the transcriber can scale to zero")
        return deployment
