"""What a search asks: the same for the library, the CLI, the client and HTTP."""

from typing import Literal

from pydantic import Field, JsonValue

from cascade.common.schema import Strict
from cascade.policy import PolicyName

Group = Literal["content", "video", "none"]
ID_LISTS = ("like", "unlike", "exclude")
"""The fields of a query that list clips."""


class Query(Strict):
    """An edit, a source or both. A source from outside the gallery is passed beside the query, as a file."""

    edit: str | None = None
    """What should differ from the source. Without a source, what to look for."""
    video_id: str | None = None
    """A source in the gallery: a clip's id, or a video's id."""
    start: float | None = Field(None, ge=0)
    """Where the source begins in its video, in seconds."""
    end: float | None = Field(None, gt=0)
    """Where the source ends."""
    like: list[str] = []
    """Gallery clips to move toward. They are never returned. These alone are a query."""
    unlike: list[str] = []
    """Gallery clips to move away from. They are never returned."""
    exclude: list[str] = []
    """Clips, or whole videos, to leave out before ranking."""
    source_weight: float | None = Field(None, ge=0, le=1)
    """How much the source counts against the edit, from 0 to 1. The default, 0.5, is the profile's own balance."""
    said: str | None = None
    """Words that are spoken. Alone they find those moments; otherwise only the clips that have them are ranked."""
    top: int = Field(10, ge=1)
    """How many results."""
    offset: int = Field(0, ge=0)
    """How many results of the same ranking to skip. Each page runs the search again."""
    min_similarity: float | None = Field(None, ge=-1, le=1)
    """Leave out the hits whose similarity is lower."""
    min_relevance: float | None = Field(None, ge=0, le=1)
    """If the reranker ran, leave out the hits that it scored lower or did not reach."""
    filter: dict[str, JsonValue] | None = None
    """Conditions on the results' metadata."""
    policy: PolicyName | None = None
    """`paper`, `grounded` or `fast`. The default is the server's."""
    deadline_ms: int | None = Field(None, ge=1, le=86_400_000)
    """Answer with the best ranking so far after this long, counted from when the source has arrived."""
    group: Group = "content"
    """`content`: one hit for identical files. `video`: each video's best clip only. `none`: every clip."""
