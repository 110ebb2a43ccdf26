"""A released path. These now live in `cascade.records`."""

from cascade.records import Problem, Reindexed, Repaired

__all__ = ["Problem", "Reindexed", "Repaired"]
