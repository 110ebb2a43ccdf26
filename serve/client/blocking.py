"""A released path. These now live in `covrage.blocking`."""

from covrage.blocking import Client

__all__ = ["Client"]
