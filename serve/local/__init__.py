"""The service on one machine, with a Ray cluster of its own that stays on loopback."""

from serve.local.service import LocalService, run, running

__all__ = ["LocalService", "run", "running"]
