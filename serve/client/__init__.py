"""The Python client of the HTTP API. Its methods are the engine's, and raise the same errors."""

from serve.client.asynchronous import AsyncClient
from serve.client.blocking import Client

__all__ = ["AsyncClient", "Client"]
