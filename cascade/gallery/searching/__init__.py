"""Puts one query to one gallery: its checks, its source, its filter and its page of the ranking."""

from collections.abc import Callable

from cascade.results import SearchResult

OnRanking = Callable[[SearchResult], None]
