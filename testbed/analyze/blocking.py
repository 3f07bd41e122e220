"""Which backends held the slow requests up, by the rules that the client and the controller use."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from robinhood._allocation.blame import critical_path
from robinhood._allocation.counting import DEFAULT_BAND, MIN_CHOSEN, band_ranks
from testbed.analyze.linking import Forest
from testbed.analyze.naming import OWN
from testbed.arrays import Array, run_starts

# Nanoseconds on a request's critical path, by backend.
PathTimes = dict[int, float]


def slow_requests(latency: Array) -> Array:
    """The positions of the requests around the P99. With too few for a controller to count, the slowest there are."""
    ranks = band_ranks(len(latency), DEFAULT_BAND) or range(max(len(latency) - MIN_CHOSEN, 0), len(latency))
    return np.argsort(latency, kind="stable")[ranks.start : ranks.stop]


def path_times(forest: Forest) -> Iterator[tuple[int, PathTimes]]:
    """Each request, with the time on its critical path. A span's time goes to its backend unless a child takes it."""
    offset, duration, backend = forest.offset_ns.tolist(), forest.duration_ns.tolist(), forest.backend.tolist()
    firsts = run_starts(forest.parent[: forest.first_root])
    stops = np.append(firsts[1:], forest.first_root)
    children = dict(zip(forest.parent[firsts].tolist(), map(range, firsts.tolist(), stops.tolist()), strict=True))
    for root in range(forest.first_root, len(offset)):
        spent: PathTimes = defaultdict(float)
        # Spans on the path, each with how much of it, from its start, is on the path.
        pending: list[tuple[int, float]] = [(root, duration[root])]
        while pending:
            span, length = pending.pop()
            waits = [
                (child, offset[child], min(offset[child] + duration[child], length))
                for child in children.get(span, ())
                if offset[child] < length and duration[child]
            ]
            on_path = [(child, end - start) for child, start, end in critical_path(waits) if end > start]
            spent[backend[span]] += length - sum(part for _, part in on_path)
            pending += on_path
        yield int(forest.request[root]), spent


def blamed(spent: PathTimes) -> int | None:
    """The backend that fills most of the critical path. A request that waited for none blames nobody."""
    return max((backend for backend in spent if backend != OWN and spent[backend]), key=spent.__getitem__, default=None)
