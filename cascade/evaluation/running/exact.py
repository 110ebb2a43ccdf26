"""An index that compares a query with every clip, so that a rank is exact at any depth."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np

from cascade.roles import Candidate, Vector


class ExactGallery:
    def __init__(self, clips: Sequence[Candidate], vectors: Vector) -> None:
        self.clips = {clip.id: clip for clip in clips}
        self._of_video: dict[str, list[str]] = {}
        for clip in clips:
            self._of_video.setdefault(clip.video, []).append(clip.id)
        self._ids = np.array(list(self.clips), dtype=object)
        # A matrix product may round two equal rows differently, which would break a true tie.
        rows: dict[bytes, int] = {}
        self._rows = np.array([rows.setdefault(vector.tobytes(), len(rows)) for vector in vectors])
        self._vectors = vectors[np.unique(self._rows, return_index=True)[1]]

    def clips_of(self, videos: Iterable[str | None]) -> list[str]:
        return [clip for video in videos if video for clip in self._of_video.get(video, ())]

    def ranked(self, vector: Vector) -> dict[str, float]:
        """Every clip's similarity, nearest first."""
        similarities = (self._vectors @ vector)[self._rows]
        order = np.argsort(-similarities, kind="stable")
        return dict(zip(self._ids[order].tolist(), similarities[order].tolist(), strict=True))


class ExactIndex:
    """The gallery as one query sees it. The source is masked unless it is a target."""

    def __init__(self, gallery: ExactGallery, source: str | None, targets: Collection[str]) -> None:
        """`source` and `targets` are videos. Any clip of a target is a right answer."""
        self._gallery, self.targets = gallery, gallery.clips_of(targets)
        self._masked = [] if source in targets else gallery.clips_of([source])
        self._ranked: dict[str, float] = {}

    async def nearest(self, vector: Vector, count: int) -> Sequence[Candidate]:
        if not self._ranked:
            self._ranked = self._gallery.ranked(vector)
            for clip in self._masked:
                del self._ranked[clip]
        nearest = zip(range(count), self._ranked.items(), strict=False)
        return [replace(self._gallery.clips[clip], similarity=similarity) for _, (clip, similarity) in nearest]

    def similarities(self, at_least: int) -> dict[str, float]:
        """Returns the similarities down to the nearest target, as no clip below it can change a rank."""
        ranked = list(self._ranked.items())
        nearest = next(place for place, (clip, _) in enumerate(ranked) if clip in self.targets)
        return dict(ranked[: max(at_least, nearest + 1)])
