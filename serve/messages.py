"""A released path. These now live in `covrage.messages`."""

from covrage.messages import ImportSource, ImportStatus, ImportSummary, ItemError, ServerInfo

__all__ = ["ImportSource", "ImportStatus", "ImportSummary", "ItemError", "ServerInfo"]
