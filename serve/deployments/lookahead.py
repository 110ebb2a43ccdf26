"""Works ahead only with capacity that would otherwise stand idle."""

from serve.deployments.pools import Pool


class IdleLookahead:
    """Judges by this cascade replica's own backlog, which under load is high on all of them."""

    def __init__(self, rerankers: Pool, generators: Pool, page_size: int) -> None:
        self._rerankers, self._generators, self._page_size = rerankers, generators, page_size

    def pages(self, scored: int) -> int:
        # Most passes end with their first page, and most of the rest run to the end of the pool.
        if not scored:
            return 0
        return max(len(self._rerankers.replicas) - 1 - self._rerankers.backlog // self._page_size, 0)

    def verdicts(self) -> int:
        return max(len(self._generators.replicas) - 1 - self._generators.backlog, 0)
