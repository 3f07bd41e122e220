"""Which backend blocked a request.

Walk back from the end of the request. The wait that ends last is on the critical path. Before it comes the wait that
ended just as it started; failing that, one that was under way at that moment; failing that, the last one to end. So on
back to the beginning. The backend with the most time on that path is blamed. For queries that start together this is
the paper's rule, the slowest query; for queries in sequence it is the backend whose misses add up to the most.
"""

import math
from collections.abc import Hashable, Sequence
from operator import itemgetter
from typing import TypeVar

B = TypeVar("B", bound=Hashable)

# One wait hands over to the next when it ends this close to the other's start, as a share of its own length.
_HANDOVER = 0.1


def critical_path(waits: Sequence[tuple[B, float, float]]) -> list[tuple[B, float, float]]:
    """The (backend, start, end) waits that held the request up, latest first, cut so that none overlaps another."""
    pending = sorted(waits, key=itemgetter(2))
    path = [pending.pop()] if pending else []
    # Of the waits that were still under way where the path so far begins, the one that started first.
    beside = None
    while pending or beside:
        cursor = path[-1][1]
        gap, slack = math.inf, 0.0
        if pending:
            _, start, end = pending[-1]
            gap, slack = cursor - end, _HANDOVER * (end - start)
        if gap < -slack:
            overlapping = pending.pop()
            if overlapping[1] < (beside[1] if beside else cursor):
                beside = overlapping
            continue
        backend, start, end = beside if beside and gap > slack else pending.pop()
        path.append((backend, start, min(end, cursor)))
        if beside and beside[1] >= start:
            beside = None
    return path


def blame(waits: Sequence[tuple[B, float, float]]) -> B | None:
    """The backend that fills most of the critical path. A request that waited for none blames nobody."""
    if len(waits) < 2:
        return waits[0][0] if waits else None
    spent: dict[B, float] = {}
    for backend, start, end in critical_path(waits):
        spent[backend] = spent.get(backend, 0.0) + end - start
    return max(spent, key=spent.__getitem__)
