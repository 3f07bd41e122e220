"""Which backend blocked a request.

Walk back from the end of the request. The wait that ends last is on the critical path. From where it starts, the wait
that was then the last to end is on the path too, and so on back to the beginning. The backend with the most time on
that path is blamed. For queries that start together this is the paper's rule, the slowest query; for queries in
sequence it is the backend whose misses add up to the most.
"""

from collections.abc import Hashable, Sequence
from operator import itemgetter
from typing import TypeVar

B = TypeVar("B", bound=Hashable)

# Parallel queries never start at quite the same moment. A wait that overlaps the next one on the path by less than this
# share of its own length counts as coming before it; more, and it ran beside it.
_MAX_OVERLAP = 0.1


def critical_path(waits: Sequence[tuple[B, float, float]]) -> list[tuple[B, float, float]]:
    """The (backend, start, end) waits that held the request up, latest first, cut so that none overlaps another."""
    path: list[tuple[B, float, float]] = []
    cursor = float("inf")
    for backend, start, end in sorted(waits, key=itemgetter(2), reverse=True):
        if end - cursor <= _MAX_OVERLAP * (end - start):
            path.append((backend, start, min(end, cursor)))
            cursor = start
    return path


def blame(waits: Sequence[tuple[B, float, float]]) -> B | None:
    """The backend that fills most of the critical path. A request that waited for none blames nobody."""
    if len(waits) < 2:
        return waits[0][0] if waits else None
    spent: dict[B, float] = {}
    for backend, start, end in critical_path(waits):
        spent[backend] = spent.get(backend, 0.0) + end - start
    return max(spent, key=spent.__getitem__)
