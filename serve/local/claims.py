"""Finds out before Ray starts whether the port and the data are free."""

import errno
import secrets
import socket

from tenacity import Retrying, retry_if_exception_type, stop_after_delay, wait_fixed

from cascade.errors import SettingsError, StorageError
from cascade.milvus.lite import check_free
from cascade.settings import Settings

# A service that was killed a moment ago is still clearing up.
_PATIENCE_SECONDS = 2
# The system gives higher ports to any connection, and Ray gives lower ones to its workers. Either could take a port
# in the time between our choosing it and the server listening on it.
_SPARE_PORTS = range(20_000, 30_000)


def free_port(host: str, port: int) -> int:
    """Returns `port` if it is free. For 0, it chooses a free port that nothing else is likely to take."""
    candidates = [port] if port else [secrets.choice(_SPARE_PORTS) for _ in range(100)]
    for candidate in candidates:
        try:
            socket.create_server((host, candidate), family=socket.AF_INET6 if ":" in host else socket.AF_INET).close()
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise SettingsError(f"cannot listen on {host}, port {candidate}: {error.strerror}") from None
        else:
            return candidate
    raise SettingsError(f"port {candidates[-1]} on {host} is in use; choose another with --port")


def require_free_data(settings: Settings) -> None:
    if settings.milvus.uri is None:
        retrying = Retrying(
            retry=retry_if_exception_type(StorageError),
            wait=wait_fixed(0.1),
            stop=stop_after_delay(_PATIENCE_SECONDS),
            reraise=True,
        )
        retrying(check_free, settings.data_dir)
