"""The galleries on this machine, with the interface's blocking methods."""

import concurrent.futures.thread  # noqa: F401 - its exit handler must be registered before ours, to run after it
import logging
import threading
from collections.abc import MutableMapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary, WeakSet

from cascade.errors import SettingsError
from cascade.settings import Settings
from covrage.arguments import require
from covrage.background import Background
from covrage.interface import BlockingInterface

if TYPE_CHECKING:
    from cascade.models.local import ModelSource

log = logging.getLogger(__name__)

# Milvus Lite has one owner, so libraries with the same settings share an engine, and a notebook's cell can run again.
_users: MutableMapping[Background, WeakSet["Library"]] = WeakKeyDictionary()
_opened_with: MutableMapping[Background, object] = WeakKeyDictionary()
_changing = threading.RLock()


def open(
    data_dir: PathLike[str] | str | None = None, *, config: PathLike[str] | str | None = None, **settings: Any
) -> "Library":
    """The local data that the `covrage` command uses. `settings`, such as `profile="paper"`, override all others.

    With `server=URL` it is that server instead. COVRAGE_SERVER and a config file's `server` steer only the command.
    """
    for name, value in (("data_dir", data_dir), ("config", config)):
        require(f"open(): {name}", value, (str, PathLike, type(None)), "a path")
    if data_dir is not None:
        settings["data_dir"] = Path(data_dir)
    loaded = Settings.load(Path(config) if config else None, **settings)
    if settings.get("server"):
        return _OnServer(loaded)
    if loaded.server and not settings.keys() & {"server", "data_dir"}:
        log.warning(
            "covrage.open() uses the data in %s, although the commands are set to use a server. "
            "Pass server=URL to use that server, or server=None to stay here without this warning.",
            loaded.data_dir,
        )
    return Library(loaded)


class Library(BlockingInterface):
    """The galleries on this machine, as `open` returns them. `models` stands in for the profile's models."""

    def __init__(self, settings: Settings, models: "ModelSource | None" = None) -> None:
        require("Library(): settings", settings, (Settings,), "Settings")
        try:
            from covrage.local import open_local
        except ModuleNotFoundError as error:
            raise SettingsError(
                f"local use needs the whole of covrage, and {error.name} is not installed; covrage.Client needs no more"
            ) from None
        with _changing:
            shared = (it for it in _users if it.running and _opened_with[it] == (settings, models))
            self._background = next(shared, None) or Background(open_local(settings, models))
            _opened_with[self._background] = settings, models
            _users.setdefault(self._background, WeakSet()).add(self)

    def close(self) -> None:
        with _changing:
            _users[self._background].discard(self)
            if not _users[self._background]:
                self._background.close()


class _OnServer(Library):
    def __init__(self, settings: Settings) -> None:
        from covrage.client import client_for

        self._background = Background(client_for(settings))

    def close(self) -> None:
        self._background.close()


def _close_all() -> None:
    for background in list(_users):
        background.close()


# Closing Milvus Lite cleanly needs thread pools, which are gone by the time that `atexit` runs.
threading._register_atexit(_close_all)  # type: ignore[attr-defined]
