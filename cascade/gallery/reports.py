"""What repairing and re-indexing answer. Importing this loads nothing heavy."""

from cascade.results import Answer


class Problem(Answer):
    id: str
    """The video, or the key of a record that cannot be read."""
    error: str


class Repaired(Answer):
    videos: int = 0
    """Videos in the store."""
    restored: int = 0
    """Videos that Milvus lacked, or had in an older state."""
    removed: int = 0
    """Videos that only Milvus had."""
    orphans: int = 0
    """Folders that belonged to no video, and were deleted."""
    problems: list[Problem] = []


class Reindexed(Answer):
    finished: bool
    """If false, the gallery is as it was, and the next run goes on from here."""
    videos: int
    embedded: int
    """Videos embedded in this run."""
    problems: list[Problem] = []
