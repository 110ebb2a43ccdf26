"""The file by which `covrage serve` tells the commands on the same data where it is.

Only its user can read the file, which holds a key that is made for each run. The server keeps it locked, so one that a
killed server left behind counts for nothing.
"""

import fcntl
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, Self

from pydantic import BaseModel, ValidationError
from tenacity import Retrying, retry_if_exception_type, stop_after_delay, wait_fixed

from cascade.errors import SettingsError, StorageError
from cascade.settings import Settings
from cascade.settings.layers import merge
from serve.deployments.arguments import public_args

OWNER_KEY = "LOCAL_COVRAGE_OWNER_KEY"
"""The variable that takes the key to the API's replicas."""
_FILE = "server.json"
_USERS = "server.users"
# The settings that change what is stored or answered.
_SHAPING = ("gates", "weak", "frames", "splitting", "qwen", "siglip", "whisper", "remote", "store")


class ServerRecord(BaseModel):
    url: str = ""
    """The server's URL, which is empty while it starts or stops."""
    key: str = ""
    settings: dict[str, Any] = {}
    temporary: bool = False
    """Whether this is `index --watch` or `mcp`, which serves the commands only while it has the data open itself."""

    def require_fit(self, settings: Settings) -> None:
        """Raises if the command's settings differ from the server's, as they would be ignored in silence."""
        if not self.key:
            raise StorageError(
                f"the server at {self.url} has this data open, on a disk that cannot keep a key private; "
                "set COVRAGE_SERVER to that URL"
            )
        asked, names = public_args(settings), [*_SHAPING, *settings.model_fields_set & {"profile"}]
        both = merge(self.settings, asked)
        others = [name for name in names if both.get(name) != self.settings.get(name)]
        if settings.service.family not in (None, self.settings.get("service", {}).get("family")):
            others.append("service.family")
        if others:
            raise SettingsError(
                f"the server at {self.url} has this data open, with another setting of {' and '.join(others)}; "
                "leave that out here, or stop the server"
            )


class ServerFile:
    """Writes and locks the file. With a Milvus server the commands can open the data themselves, so there is none."""

    def __init__(self, settings: Settings) -> None:
        self.key = secrets.token_hex(24)
        self._settings, self._path = settings, settings.data_dir / _FILE
        self._file: int | None = None

    def __enter__(self) -> Self:
        if self._settings.milvus.uri is None:
            self._settings.data_dir.mkdir(parents=True, exist_ok=True)
            self._file = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o600)
            # A command holds the lock for a moment when it looks.
            retry = Retrying(
                retry=retry_if_exception_type(BlockingIOError),
                wait=wait_fixed(0.05),
                stop=stop_after_delay(2),
                reraise=True,
            )
            try:
                retry(fcntl.flock, self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                os.close(self._file)
                raise StorageError(f"another `covrage serve` is using the data in {self._settings.data_dir}") from None
            os.ftruncate(self._file, 0)
        return self

    def __exit__(self, *_: object) -> None:
        if self._file is not None:
            os.close(self._file)

    @contextmanager
    def showing(self, url: str, *, temporary: bool = False) -> Iterator[None]:
        if self._file is None:
            yield
            return
        here = url.replace("//0.0.0.0:", "//127.0.0.1:").replace("//[::]:", "//[::1]:")
        record = ServerRecord(url=here, key=self.key, settings=public_args(self._settings), temporary=temporary)
        # Neither a full disk, nor one that keeps no permissions, stops the server.
        with suppress(OSError):
            os.fchmod(self._file, 0o600)
        if os.fstat(self._file).st_mode & 0o077:
            record = ServerRecord(url=here, settings=record.settings, temporary=temporary)
        with suppress(OSError):
            os.pwrite(self._file, record.model_dump_json().encode(), 0)
        try:
            yield
        finally:
            os.ftruncate(self._file, 0)


@contextmanager
def using_server(settings: Settings) -> Iterator[None]:
    """Keeps a temporary server from stopping. Read the server's file after this, as it may have just stopped."""
    with (settings.data_dir / _USERS).open("a+b") as file:
        fcntl.flock(file, fcntl.LOCK_SH)
        yield


def has_users(settings: Settings) -> bool:
    """Whether any command is `using_server`."""
    with (settings.data_dir / _USERS).open("a+b") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def read_server_file(settings: Settings) -> ServerRecord | None:
    """Returns the record of the server that has this data open, or None if there is no such server."""
    if settings.milvus.uri is not None:
        return None
    try:
        file = (settings.data_dir / _FILE).open("rb")
    except OSError:
        return None
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            with suppress(ValidationError):
                return ServerRecord.model_validate_json(file.read())
            return ServerRecord()
    return None
