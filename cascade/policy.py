"""The thresholds and switches that route a query. The defaults are the paper's."""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import BeforeValidator, Field

from cascade.common.schema import Strict

_T = TypeVar("_T")
# YAML reads a bare `off` as false.
_OrOff = Annotated[_T, BeforeValidator(lambda value: "off" if value is False else value)]

PolicyName = Literal["paper", "grounded", "fast"]
Switch = _OrOff[Literal["gated", "always", "off"]]


class Policy(Strict):
    """How deep a query may go, and what each gate asks for."""

    name: PolicyName = "paper"

    query: Literal["joint", "text", "source", "fused"] = "joint"
    """What is embedded: source and edit together, either alone, or a weighted sum of the two."""
    text_weight: float = Field(0.5, ge=0, le=1)
    """The edit's share of a `fused` query."""

    rerank: Switch = "gated"
    """`always` never bypasses; `off` ends after the embedding search."""
    bypass_margin: float = Field(0.25, ge=0)
    """The embedding order is the answer when the first similarity leads the second by more than this."""
    rerank_query: Literal["text", "grounded"] = "text"
    """`grounded` shows the reranker the source clip beside the text."""

    expand: Switch = "gated"
    """`always` scores the whole pool; `off` scores one page."""
    page_size: int = Field(5, ge=1)
    """Candidates scored at a time."""
    max_pool: int = Field(50, ge=1, le=1000)
    """The most candidates that one pass scores."""
    confident_score: float = Field(0.70, ge=0, le=1)
    """A pass goes on to the next page while its best score is below this."""

    describe: _OrOff[Literal["gated", "early", "late", "always", "off"]] = "gated"
    """`gated` opens both routes, `early` and `late` only that one; `always` describes every query early."""
    terse_words: int = Field(10, ge=0)
    """An edit with fewer words than this is described early."""
    late_floor: float = Field(0.25, ge=0, le=1)
    """A late description needs a best score of at least this."""
    late_margin: float = Field(0.50, ge=0)
    """A late description needs the best score's relative lead to be below this."""
    embed_description: bool = False
    """An early description also replaces the edit for the embedder, which then waits for it."""

    verify: Switch = "gated"
    """`always` checks the top `cluster_size`, whatever their scores."""
    verify_floor: float = Field(0.15, ge=0, le=1)
    """Verification needs a best score of at least this."""
    cluster_margin: float = Field(0.25, ge=0)
    """A candidate is in the cluster while its relative gap to the best score is below this."""
    cluster_size: int = Field(10, ge=1)
    """The most candidates in the cluster."""


PRESETS: dict[PolicyName, dict[str, Any]] = {
    "paper": {},
    "grounded": {"rerank_query": "grounded", "describe": "off"},
    "fast": {"rerank": "off", "describe": "off", "verify": "off"},
}
