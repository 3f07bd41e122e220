"""Slack, and latency after a change, by the method of LatenSeer (Zhang et al., SoCC 2023).

A parent takes as long as the longest serial path through its children, plus time of its own. Every trace is evaluated
with its own durations, which keeps the joint distribution. The paper lumps the parent's own time together; here each
gap stays where it was, so that a call which starts late is known to be critical although it is short.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from testbed.analyze.changes import Change
from testbed.analyze.linking import Forest
from testbed.analyze.succession import first_waiters
from testbed.arrays import Array, path_sums, run_starts


class Model:
    def __init__(self, forest: Forest) -> None:
        self._forest = forest
        children = forest.first_root
        self._firsts = run_starts(forest.parent[:children])
        sizes = np.diff(self._firsts, append=children)
        self._stops = self._firsts + sizes
        family = np.repeat(np.arange(len(sizes)), sizes)
        self._end = (forest.offset_ns + forest.duration_ns)[:children].astype(float)
        waiter = first_waiters(forest, family) if children else family
        # Spans that only their parent waits for point at one spare place, after all the children.
        self._waiter = np.where(waiter < self._stops[family], waiter, children)
        ended = np.zeros(children + 1)
        np.maximum.at(ended, self._waiter, self._end)
        # When the last of the siblings that each span waits for had ended: a running maximum within each family.
        self._ready = np.maximum.accumulate(family + 1j * ended[:children]).imag
        self._last_end = np.maximum.reduceat(self._end, self._firsts) if children else self._end

    def slack_ns(self) -> Array:
        """How much longer each span could take before its request took longer."""
        children = self._forest.first_root
        waiter, lead = self._waiter.tolist(), (self._end - self._ready).tolist()
        # The latest that each span may end, and the latest that all it waits for may end.
        may_end, may_be_ready = self._end.tolist(), [0.0] * (children + 1)
        several = self._stops - self._firsts > 1
        for first, stop, last_end in _rows(self._firsts[several], self._stops[several], self._last_end[several]):
            may_be_ready[children] = latest = last_end
            for span in range(stop - 1, first - 1, -1):
                may_end[span] = end = may_be_ready[waiter[span]]
                may_be_ready[span] = latest = min(latest, end - lead[span])
        within_parent = np.zeros(len(self._forest.parent))
        within_parent[:children] = np.array(may_end) - self._end
        return path_sums(self._forest.parent, within_parent)

    def latency_ns(self, changes: Mapping[int, Change]) -> Array:
        """Each request's latency if every call to these backends changed so."""
        forest, children = self._forest, self._forest.first_root
        factor, added = (column.tolist() for column in self._per_span(changes))
        duration, waiter = forest.duration_ns.astype(float).tolist(), self._waiter.tolist()
        gap = (forest.offset_ns[:children] - self._ready).tolist()
        ended = [0.0] * (children + 1)
        for parent, first, stop, old_end in _rows(
            forest.parent[self._firsts], self._firsts, self._stops, self._last_end
        ):
            ready = last_end = 0.0
            for span in range(first, stop):
                if ended[span] > ready:
                    ready = ended[span]
                changed = duration[span] * factor[span] + added[span]
                end = ready + gap[span] + (changed if changed > 0 else 0.0)
                if end > ended[waiter[span]]:
                    ended[waiter[span]] = end
                if end > last_end:
                    last_end = end
            duration[parent] += last_end - old_end
        return np.array(duration[children:]).clip(min=0)

    def _per_span(self, changes: Mapping[int, Change]) -> tuple[Array, Array]:
        forest = self._forest
        factor, added_ns = np.ones(len(forest.parent)), np.zeros(len(forest.parent))
        for backend, change in changes.items():
            calls = forest.is_call & (forest.backend == backend)
            added_ns[calls] = change.added_ms * 1e6
            # A call that comes back to the same backend has been scaled already, as part of the outer one.
            factor[calls & (path_sums(forest.parent, calls.astype(np.int32)) == 1)] = change.factor
        return factor, added_ns


def _rows(*columns: Array) -> Iterator[tuple[Any, ...]]:
    return zip(*(column.tolist() for column in columns), strict=True)
