"""Finds the pods that may be left without a node although there is a way to place them all.

The scheduler takes one pod at a time, in no fixed order, and never moves one. So a pod is sure of a node only if
the others cannot fill every node that it could use, wherever they land.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache

from serve.cluster.needs import Pods
from serve.cluster.nodes import Node

Counts = tuple[int, ...]
"""A number of pods of each kind."""

_MOST_STEPS = 30_000


class _TooManyStepsError(Exception):
    pass


def crowded_out(wanted: list[Pods], nodes: list[Node], gpu: str) -> dict[str, list[str] | None]:
    """Returns, for each kind of pod that is not sure of a node, the kinds that may take its room.

    The value is None if there were too many placements to try, as with dozens of pods on nodes that each hold many.
    """
    search = _Search([pods for pods in wanted if pods.count], nodes, gpu)
    for kind in range(len(search.wanted)):
        with suppress(_TooManyStepsError):
            search.follow_preference(kind)
    found: dict[str, list[str] | None] = {}
    for kind, pods in enumerate(search.wanted):
        try:
            if rivals := search.fill(kind, search.usable[kind]):
                found[pods.name] = [search.wanted[rival].name for rival in sorted(rivals)]
        except _TooManyStepsError:
            found[pods.name] = None
    return found


class _Search:
    def __init__(self, wanted: list[Pods], nodes: list[Node], gpu: str) -> None:
        self.wanted, self.gpu, self.steps = wanted, gpu, 0
        self.usable = [[node for node in nodes if not node.refusal(pods, gpu)] for pods in wanted]

    def follow_preference(self, kind: int) -> None:
        """Keeps a kind to the nodes that its affinity prefers, if one of them is sure to be open to it."""
        weights = {node: node.preference(self.wanted[kind]) for node in self.usable[kind]}
        best = max(weights.values(), default=0)
        preferred = [node for node, weight in weights.items() if weight == best]
        if len(preferred) < len(weights) and not self.fill(kind, preferred, spread=True):
            self.usable[kind] = preferred

    def fill(self, kind: int, nodes: list[Node], spread: bool = False) -> frozenset[int]:
        """Returns kinds whose pods can leave none of `nodes` open to the last pod of `kind`, or else nothing.

        With `spread`, a pod of its own kind closes a node too, since spreading can outweigh a preference.
        """
        others = tuple(pods.count - (index == kind) for index, pods in enumerate(self.wanted))
        if len(nodes) > sum(others) or (not spread and any(map(self._holds_all, nodes))):
            return frozenset()
        self.steps = 0
        ways = [list(self._closings(kind, node, node, others, spread)) for node in nodes]

        @cache
        def close(position: int, left: Counts) -> frozenset[int] | None:
            if position == len(nodes):
                return frozenset()
            for way in ways[position] if sum(left) >= len(nodes) - position else ():
                self._step()
                after = tuple(count - way.count(index) for index, count in enumerate(left))
                if min(after) >= 0 and (rest := close(position + 1, after)) is not None:
                    return rest.union(way)
            return None

        return (all(ways) and close(0, others)) or frozenset()

    def _holds_all(self, node: Node) -> bool:
        for pods in self.wanted:
            for _ in range(pods.count):
                node = node.less(pods.requests)
        return min(node.free.values()) >= 0

    def _step(self) -> None:
        self.steps += 1
        if self.steps > _MOST_STEPS:
            raise _TooManyStepsError

    def _closings(
        self, kind: int, node: Node, now: Node, left: Counts, spread: bool, placed: tuple[int, ...] = ()
    ) -> Iterator[tuple[int, ...]]:
        """Yields each list of pods, by kind, that fits on the node and then leaves it closed to `kind`."""
        self._step()
        if now.refusal(self.wanted[kind], self.gpu) or (spread and kind in placed):
            yield placed
            return
        for index in range(max(placed, default=0), len(left)):
            pods = self.wanted[index]
            if placed.count(index) < left[index] and node in self.usable[index] and not now.refusal(pods, self.gpu):
                yield from self._closings(kind, node, now.less(pods.requests), left, spread, (*placed, index))
