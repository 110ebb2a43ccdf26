"""What a search answers: the same from the library, the CLI, the client and HTTP."""

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Literal, Self

from pydantic import BaseModel, ConfigDict, JsonValue

from cascade.errors import SettingsError

if TYPE_CHECKING:
    import pandas as pd

Stage = Literal["embed", "search", "describe", "rerank", "verify"]
Ranking = Literal["embedding", "reranked", "final"]
Verdict = Literal["yes", "no", "unclear", "failed"]
GateName = Literal["terse", "bypass", "expand", "late_floor", "late_margin", "verify_floor", "cluster"]
Comparison = Literal["<", ">", ">="]

_COMPARE = {"<": operator.lt, ">": operator.gt, ">=": operator.ge}


class Answer(BaseModel):
    """Ignores unknown keys, so that an older client can read a newer server's answers."""

    model_config = ConfigDict(use_attribute_docstrings=True, json_schema_serialization_defaults_required=True)


class Passage(Answer):
    """Where a hit's `said` lies in its video, and which parts of it matched."""

    start: float
    """Where the whole sentence begins, in seconds into the video."""
    end: float
    matched: list[tuple[int, int]]
    """The start and end of each part of `said` that matched, counted in code points."""


class Hit(Answer):
    """One clip in a ranking."""

    rank: int
    id: str
    """The clip's id, which can be the source of another search."""
    video: str
    start: float
    """Seconds into the video."""
    end: float
    similarity: float
    """Cosine similarity to the query's embedding, or 0 in a search by `said` alone."""
    relevance: float | None = None
    """The reranker's score, if it reached the clip."""
    verdict: Verdict | None = None
    """The verifier's answer, if the scan reached the clip."""
    metadata: dict[str, JsonValue] = {}
    ranks: dict[Ranking, int] = {}
    """The clip's rank after each earlier stage that ran: `embedding`, and `reranked` if a reranker gave the order."""
    copies: list[str] = []
    """The ids of the same clip in other videos with the same bytes, of those that pass the filter."""
    is_source: bool = False
    """The clip seems to be the very footage that a file given as the source was taken from."""
    said: str | None = None
    """In a search with `said`, the sentence or sentences that hold the words."""
    passage: Passage | None = None


class Gate(Answer):
    """One routing decision. `holds` says whether `value` compares with `threshold` as `comparison` asks."""

    name: GateName
    value: float
    comparison: Comparison
    threshold: float
    holds: bool

    @classmethod
    def of(cls, name: GateName, value: float, comparison: Comparison, threshold: float) -> Self:
        holds = _COMPARE[comparison](value, threshold)
        return cls(name=name, value=value, comparison=comparison, threshold=threshold, holds=holds)


class Degradation(Answer):
    """A stage that did not do all that the gates asked of it."""

    stage: Stage
    reason: Literal["failed", "deadline"]
    detail: str


class Trace(Answer):
    """The route that a query took."""

    profile: str
    policy: str
    ranking: Ranking = "final"
    """Which ranking this is. A stream sends earlier ones first."""
    bypassed: bool = False
    """The embedding order was clear enough to be the answer."""
    pool: int = 0
    """How many of the leading clips have a reranker's score."""
    extra_pages: int = 0
    """The pages of candidates that the reranker scored after the first."""
    grounded: bool = False
    """The reranker saw the source."""
    decomposed: Literal["early", "late"] | None = None
    """The route that gave a usable description."""
    description: str | None = None
    """The description's text, even if the rerank pass that used it failed."""
    checked: list[str] = []
    """The clips that the verifier's in-order scan reached."""
    accepted: str | None = None
    """The clip that got a yes."""
    degraded: list[Degradation] = []
    """Each stage that failed or met the deadline, and why."""
    left_out: list[Stage] = []
    """Stages that this profile has no model for."""
    remote: dict[str, str] = {}
    """The roles that are sent to a model server, each with its model's name."""
    gates: list[Gate] = []
    """Each gate that was consulted, in order."""
    calls: dict[str, int] = {}
    """Model calls started, by stage, with each reranked pair as one."""
    seconds: dict[str, float] = {}
    """Time spent waiting for each stage, and the `total`."""
    breakdown: dict[str, dict[str, float]] = {}
    """Each stage's seconds, divided into `waiting`, `decoding`, `model`, `storage` and `other`; a part with none is
    left out. `prepare` is the time before `total` begins, which includes the search's wait for its turn."""


class SearchResult(Answer):
    # Unlike a private attribute, a slot takes no part in comparing, copying or pickling.
    __slots__ = ("_as_html",)

    results: list[Hit]
    trace: Trace
    warnings: list[str] = []
    """Likely mistakes: a filter's key that no video has, or an edit that the model cannot read. Final ranking only."""
    weak: bool = False
    """Even the best hit is a weak match. `cpu` and `siglip` judge any words, and `lite` a search by text alone."""
    more: bool = False
    """A larger `offset` gives more."""

    def to_pandas(self) -> "pd.DataFrame":
        """Returns a data frame with a row for each hit, and a column for each of its fields."""
        try:
            import pandas as pd
        except ModuleNotFoundError:
            raise SettingsError("to_pandas() needs pandas, which is not installed: pip install pandas") from None
        frame = pd.DataFrame([hit.model_dump() for hit in self.results], columns=list(Hit.model_fields))
        return frame.astype({"rank": int} | dict.fromkeys(("start", "end", "similarity", "relevance"), float))

    def _show_with(self, as_html: Callable[["SearchResult"], str]) -> Self:
        object.__setattr__(self, "_as_html", as_html)
        return self

    def _repr_html_(self) -> str | None:
        """What a notebook shows: the hits' thumbnails, if the result came from a library or a client."""
        as_html: Callable[[SearchResult], str] | None = getattr(self, "_as_html", None)
        return as_html(self) if as_html else None
