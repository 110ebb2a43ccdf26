"""A released path. These now live in `covrage.client`."""

from covrage.client import AsyncClient

__all__ = ["AsyncClient"]
