"""Works ahead only with capacity that would otherwise stand idle."""

from serve.calls.pools import Pool


class IdleLookahead:
    def __init__(self, rerankers: Pool, generators: Pool, page_size: int, generations: int) -> None:
        """`generations` is how many calls a generator replica takes at once."""
        self._rerankers, self._generators = rerankers, generators
        self._page_size, self._generations = page_size, generations

    def pages(self, scored: int) -> int:
        # Most passes end with their first page, and most of the rest run to the end of the pool.
        if not scored:
            return 0
        # A page for each replica makes a call's fixed cost small, and keeps another search's wait short.
        return self._rerankers.room(self._page_size) // self._page_size

    def verdicts(self) -> int:
        # Most of the places stay free for work that is known to be needed.
        return self._generators.room(self._generations // 4)
