"""Loads the models of a profile, one role at a time, so that each can have a process and a GPU to itself."""

import pkgutil
import sys
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any, Protocol

from cascade.errors import SettingsError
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
    """A module that loads models. It needs a loader only for the roles that `PROFILES` gives it.

    A `load_transcriber`, which returns a `Loaded` that is a `Transcriber`, is needed only to transcribe.
    """

    def identity(self, settings: Settings) -> dict[str, Any]:
        """Returns everything that shapes the models' answers, without loading the models."""

    async def load_embedder(self, settings: Settings, loader: FrameLoader) -> LoadedEmbedder: ...

    async def load_reranker(self, settings: Settings, loader: FrameLoader) -> LoadedReranker: ...

    async def load_generator(self, settings: Settings, loader: FrameLoader) -> LoadedGenerator: ...


def loader_of(role: Role, settings: Settings) -> Callable[[Settings, FrameLoader], Awaitable[Any]]:
    """Imports the family of the model that fills the role, and returns its loader for that role."""
    path = profile_of(settings).models[role].family
    load: Callable[[Settings, FrameLoader], Awaitable[Any]] | None = getattr(_import(path), f"load_{role}", None)
    if load is None:
        user = "transcribing" if role == "transcriber" else f"the {settings.profile} profile"
        raise SettingsError(f"the family {path} has no load_{role}, which {user} needs")
    return load


def identity_of(settings: Settings) -> dict[str, Any]:
    """Returns the identity of each model family that a search uses, by its import path."""
    profile = profile_of(settings)
    families = {profile.models[role].family for role in profile.roles}
    return {path: _import(path).identity(settings) for path in sorted(families)}


def _import(path: str) -> Family:
    # A user's own family may lie in the current folder, where an installed command does not look.
    if not path.startswith(f"{__name__}.") and (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)
    try:
        family: Family = pkgutil.resolve_name(path)
    except (ImportError, AttributeError, ValueError) as error:
        raise SettingsError(f"cannot import the model family {path}: {error}") from error
    return family
