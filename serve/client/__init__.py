"""A released path. The clients now live in `covrage`."""

from covrage.blocking import Client
from covrage.client import AsyncClient

__all__ = ["AsyncClient", "Client"]
