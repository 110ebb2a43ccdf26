"""A released path. These now live in `cascade.storage.store`."""

from cascade.storage.store import Store, Versioned

__all__ = ["Store", "Versioned"]
