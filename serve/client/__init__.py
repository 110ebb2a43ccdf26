"""The Python client of the HTTP API. Its methods are the engine's, and raise the same errors."""

from covrage.blocking import Client
from covrage.client import AsyncClient

__all__ = ["AsyncClient", "Client"]
