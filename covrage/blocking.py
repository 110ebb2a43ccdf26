"""The client for code that is not async."""

from covrage.background import Background
from covrage.client import AsyncClient
from covrage.interface import BlockingInterface


class Client(BlockingInterface):
    """A client of a covrage server, with blocking methods."""

    def __init__(
        self,
        url: str = "http://localhost:8000",
        api_key: str | None = None,
        *,
        timeout: float | None = None,
        retries: int = 3,
    ) -> None:
        self._background = Background(AsyncClient(url, api_key, timeout=timeout, retries=retries))
