"""Finds out before Ray starts whether the port and the data are free."""

import errno
import socket

from tenacity import Retrying, retry_if_exception_type, stop_after_delay, wait_fixed

from cascade.errors import SettingsError, StorageError
from cascade.milvus.lite import check_free
from cascade.settings import Settings

# A service that was killed a moment ago is still clearing up.
_PATIENCE_SECONDS = 2


def free_port(host: str, port: int) -> int:
    """`port` itself, or any free one for 0."""
    try:
        with socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
            return int(probe.getsockname()[1])
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise SettingsError(f"port {port} on {host} is in use; choose another with --port") from None
        raise SettingsError(f"cannot listen on {host}, port {port}: {error.strerror}") from None


def require_free_data(settings: Settings) -> None:
    if settings.milvus.uri is None:
        retrying = Retrying(
            retry=retry_if_exception_type(StorageError),
            wait=wait_fixed(0.1),
            stop=stop_after_delay(_PATIENCE_SECONDS),
            reraise=True,
        )
        retrying(check_free, settings.data_dir)
