"""What the cascade and ingestion ask of the models and the index.

In one process these are the models themselves; on Ray, deployment handles; in replay, recorded answers.
A role that cannot answer raises, after its own retries. It never makes up a value.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from pydantic import JsonValue

from cascade.footage import Footage, Images, View

Vector = NDArray[np.float32]
SOURCE = "found_at"
"""The fingerprint key that says where the model came from. A gallery stores it, but never compares it."""
PROBES = "probes"
"""The key of a fingerprint that holds a server's vectors for fixed inputs. They may differ by rounding."""
CONTEXT = "context_seconds"
"""An embedder with this fingerprint key is a `ContextEmbedder`. Clips within so many seconds are neighbours."""


@dataclass(frozen=True)
class Space:
    """The vector space of an embedder."""

    dimension: int
    fingerprint: dict[str, JsonValue]
    """Everything about the model that shapes its vectors: weights, revision, instruction and token layout."""


@dataclass(frozen=True)
class Embedding:
    vector: Vector
    features: bytes | None = None
    """Stored with the clip, for the same profile's later stages to read through `FrameLoader.features`."""


@dataclass(frozen=True)
class Neighbour:
    """Another clip of the same video."""

    vector: Vector
    seconds: float


@dataclass(frozen=True)
class Candidate:
    """A gallery clip that the index found."""

    id: str
    video: str
    key: str
    """The clip's folder in the store."""
    similarity: float
    start: float = 0.0
    end: float = 0.0
    metadata: dict[str, JsonValue] = field(default_factory=dict)
    copies: tuple[str, ...] = ()

    def footage(self, view: View) -> Footage:
        return Footage(self.id, self.key, view)


class Source(Protocol):
    """The clip that a query starts from. An upload is decoded and probed only for the views that are asked for."""

    async def footage(self, view: View) -> Footage: ...


class Index(Protocol):
    """A gallery as one query sees it: filtered, with the source masked."""

    async def nearest(self, vector: Vector, count: int) -> Sequence[Candidate]:
        """Up to `count` clips, by falling cosine similarity."""


class RefinableIndex(Index, Protocol):
    async def shortlist(self, vector: Vector, count: int) -> dict[str, Vector]:
        """The stored vectors of the clips that `nearest` gives, by id and in the same order."""


class Prober(Protocol):
    async def probe(self, images: Images) -> Vector:
        """Returns a unit vector for each picture, as rows. Only their cosines to each other are used."""


class QueryEmbedder(Protocol):
    async def embed_query(self, source: Footage | None, text: str | None) -> Vector:
        """Embeds a query, which has a source, a text or both."""


class Embedder(QueryEmbedder, Prober, Protocol):
    async def space(self) -> Space: ...

    async def embed_clip(self, clip: Footage) -> Embedding: ...


class ContextEmbedder(Embedder, Protocol):
    async def add_context(self, clip: Embedding, neighbours: Sequence[Neighbour]) -> Embedding:
        """Returns the embedding to store, given the results of `embed_clip` for the clip and its neighbours."""


class MatchJudge(Protocol):
    async def is_weak_match(self, text: str, source: Footage | None, clip: Footage) -> bool:
        """Whether the clip hardly shows what the text asks for."""


class Reranker(Protocol):
    async def score(self, text: str, source: Footage | None, candidates: Sequence[Footage]) -> Sequence[float]:
        """Each candidate's relevance, from 0 to 1. `source` is given under the `grounded` policy."""


class Describer(Protocol):
    async def describe(self, source: Footage, edit: str) -> str:
        """The raw reply, without any thinking: what the edited clip would show."""


class Verifier(Protocol):
    async def verify(self, source: Footage, edit: str, candidate: Footage) -> str:
        """The raw reply, without any thinking: yes if the candidate is the source with the edit applied."""


@dataclass(frozen=True)
class Models:
    """The models that a query can reach. The stage of a role that is None does not run."""

    embedder: QueryEmbedder
    reranker: Reranker | None = None
    describer: Describer | None = None
    verifier: Verifier | None = None
    judge: MatchJudge | None = None
