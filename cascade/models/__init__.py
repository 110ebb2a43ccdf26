"""Loads the models of a profile, one role at a time, so that each can have a process and a GPU to itself."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any, Protocol

from cascade.footage import FrameLoader
from cascade.roles import Describer, Embedder, Reranker, Verifier
from cascade.settings import Settings, profile_of
from cascade.settings.profiles import Role


class Loaded(Protocol):
    async def check_health(self) -> None:
        """Raises if the model is dead or hung."""

    async def close(self) -> None: ...


class LoadedEmbedder(Embedder, Loaded, Protocol): ...


class LoadedReranker(Reranker, Loaded, Protocol): ...


class LoadedGenerator(Describer, Verifier, Loaded, Protocol): ...


class Family(Protocol):
    """A package of models. `PROFILES` says which of the roles a profile has."""

    def identity(self, settings: Settings) -> dict[str, Any]:
        """All that shapes the models' answers, found without loading them."""

    async def load_embedder(self, settings: Settings, loader: FrameLoader) -> LoadedEmbedder: ...

    async def load_reranker(self, settings: Settings, loader: FrameLoader) -> LoadedReranker: ...

    async def load_generator(self, settings: Settings, loader: FrameLoader) -> LoadedGenerator: ...


def family(settings: Settings) -> Family:
    if settings.profile == "lite":
        from cascade.models import lite

        return lite
    if settings.profile == "siglip":
        from cascade.models import siglip

        return siglip
    from cascade.models import qwen

    return qwen


def loader_of(
    role: Role, settings: Settings, models: Family | None
) -> Callable[[Settings, FrameLoader], Awaitable[Any]]:
    """A role's server comes first, then `models`, then the profile's family. It may import that family."""
    if role not in settings.remote.models:
        load: Callable[[Settings, FrameLoader], Awaitable[Any]] = getattr(models or family(settings), f"load_{role}")
        return load
    from cascade.models import servers

    return partial(servers.load, role)


def identity_of(settings: Settings, models: Family | None = None) -> dict[str, Any]:
    """All that shapes the answers of the family's models and of the servers."""
    profile = profile_of(settings)
    own = (models or family(settings)).identity(settings) if set(profile.roles) - profile.remote.keys() else {}
    if not profile.remote:
        return own
    from cascade.models import servers

    return {**own, "remote": servers.identity(settings)}
