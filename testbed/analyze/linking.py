"""Make one tree of each request, repairing what can be repaired and counting what has to be left out.

A span's start is kept as an offset from its parent's, so moving one span for clock skew moves everything below it.

A trace is one request, and one more for each server or consumer span that begins a branch which nobody waited for.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from testbed.analyze.naming import Labels, find_backends
from testbed.analyze.spans import Kind, LeftOut, Repair, Rows
from testbed.arrays import Array, closest, find, path_sums, run_starts, scramble, tops

# Anything longer is an end time with no start.
_MAX_SPAN_NS = 30 * 86_400 * 10**9
# How many spans that had already ended a span may be lifted past, on its way to one that waited for it.
_MAX_LIFTS = 64
# How many times in a row a request may set off another that outlives it, as a chain of redirects does.
_MAX_GENERATIONS = 100

_CAUSES = list(LeftOut)
_KEPT = -1
_NOT_AWAITED = [_CAUSES.index(cause) for cause in (LeftOut.ASYNCHRONOUS, LeftOut.OUTLIVES_PARENT)]


@dataclass(frozen=True)
class Forest:
    """Siblings are neighbours, in order of their starts. Children come before their parents, and the roots last."""

    # The trace's number in the upper 32 bits, and in the lower which of that trace's requests the span is part of.
    request: Array
    label: Array
    parent: Array
    offset_ns: Array
    duration_ns: Array
    backend: Array
    first_root: int
    left_out: Counter[LeftOut]
    repaired: Counter[Repair]

    @property
    def is_call(self) -> Array:
        """The spans at which a call to their backend begins."""
        begins: Array = self.backend != self.backend[self.parent]
        return begins


def link(rows: Rows, labels: Labels) -> Forest:
    return _Linker(rows, labels).forest()


class _Linker:
    def __init__(self, rows: Rows, labels: Labels) -> None:
        self._labels = labels
        self._left_out: Counter[LeftOut] = Counter()
        rows, self._key = self._without_copies(rows)
        self._rows, self._index = rows, np.arange(len(rows))
        self._service, self._kind = labels.service[rows["label"]], labels.kind[rows["label"]]
        self._cause = np.full(len(rows), _KEPT, np.int8)
        self._repairs: dict[Repair, Array] = {repair: np.zeros(len(rows), bool) for repair in Repair}

        self._parent, orphan = self._parents()
        self._extend_receipts()
        self._duration = rows["ns"].copy()
        self._skip_untimed()
        self._choose_roots(orphan)
        self._leave_out(self._is_kind(Kind.ASYNC, Kind.CONSUMER) & (self._parent != self._index), LeftOut.ASYNCHRONOUS)
        self._leave_out(self._parent[top := tops(self._parent)] != top, LeftOut.CYCLE)
        self._offset = rows["start"] - rows["start"][self._parent]
        self._correct_skew()
        self._lift_or_leave_out_late_spans()
        for _ in range(_MAX_GENERATIONS):
            if not self._start_own_requests():
                break
            self._lift_or_leave_out_late_spans()

    def forest(self) -> Forest:
        top = tops(self._parent)
        cause = self._cause[top]
        for code, spans in enumerate(np.bincount(cause[cause != _KEPT]).tolist()):
            self._left_out[_CAUSES[code]] += spans
        kept = np.flatnonzero(cause == _KEPT)
        depth = path_sums(self._parent, np.ones(len(cause), np.int32))[kept]
        order = kept[np.lexsort((self._offset[kept], self._parent[kept] - depth.astype(np.int64) * len(cause)))]
        position = np.empty(len(cause), np.int64)
        position[order] = np.arange(len(order))
        parent, label = position[self._parent[order]], self._rows["label"][order]
        return Forest(
            request=self._request_numbers()[top[order]],
            label=label,
            parent=parent,
            offset_ns=self._offset[order],
            duration_ns=self._duration[order],
            backend=find_backends(parent, label, self._labels),
            first_root=int(np.count_nonzero(depth)),
            left_out=+self._left_out,
            repaired=+Counter({repair: int(spans[kept].sum()) for repair, spans in self._repairs.items()}),
        )

    def _request_numbers(self) -> Array:
        """For each root, a number that is the same whichever other traces are linked with its own."""
        numbers: Array = self._rows["trace"].astype(np.int64) << 32
        own = np.flatnonzero(self._repairs[Repair.OWN_REQUEST])
        own = own[np.argsort(numbers[own], kind="stable")]
        numbers[own] += np.arange(1, len(own) + 1) - np.searchsorted(numbers[own], numbers[own])
        return numbers

    def _is_kind(self, *kinds: Kind) -> Array:
        return np.isin(self._kind, kinds)

    def _without_copies(self, rows: Rows) -> tuple[Rows, Array]:
        """The rows in order of a key for (trace, id), servers first. Of those alike in that and label, the longest."""
        key = scramble(rows["trace"]) ^ rows["id"]
        order = np.argsort(key)
        if len(run_starts(key[order])) < len(key):
            not_server = self._labels.kind[rows["label"]] != Kind.SERVER
            order = np.lexsort((rows["start"], -rows["ns"], rows["label"], not_server, key))
        rows, key = rows[order], key[order]
        again = np.concatenate(([False], (key[1:] == key[:-1]) & (rows["label"][1:] == rows["label"][:-1])))
        repeats = np.flatnonzero(again)
        exact = int(np.count_nonzero(rows[repeats] == rows[repeats - 1]))
        self._left_out.update({LeftOut.DUPLICATE: exact, LeftOut.REUSED_ID: len(repeats) - exact})
        return rows[~again], key[~again]

    def _parents(self) -> tuple[Array, Array]:
        """Each span's parent, and which spans name one that is not there."""
        rows, key = self._rows, self._key
        wanted = scramble(rows["trace"]) ^ rows["parent"]
        parent = find(key, wanted)
        if len(run_starts(key)) < len(key):
            # Of the spans that share the parent's id, the one in the child's own service is meant.
            service = scramble(~self._service)
            by_service = np.argsort(key ^ service, kind="stable")
            same = find((key ^ service)[by_service], wanted ^ service)
            parent = np.where(same >= 0, by_service[same], parent)
            self._repairs[Repair.SHARED_ID][1:] = key[1:] == key[:-1]
        parent = np.where(wanted == key, self._index, parent)
        # Zipkin gives the two sides of a call the same id.
        clients = np.flatnonzero(self._kind == Kind.CLIENT)
        answers = np.flatnonzero(self._is_kind(Kind.SERVER, Kind.CONSUMER, Kind.ASYNC))
        twin = find(key[clients], key[answers])
        parent[answers[twin >= 0]] = clients[twin[twin >= 0]]
        return np.where(parent < 0, self._index, parent), (parent < 0) & (rows["parent"] != 0)

    def _extend_receipts(self) -> None:
        """Zipkin's consumer span only marks a message's arrival, and the spans that handle the message outlive it.

        A consumer span that waited for none of its children is made to last until its handlers end.
        """
        start, ns = self._rows["start"], self._rows["ns"]
        timed = (ns >= 0) & (ns <= _MAX_SPAN_NS)
        children = np.flatnonzero((self._kind[self._parent] == Kind.CONSUMER) & (self._parent != self._index) & timed)
        above = self._parent[children]
        late = ~timed[above] | _outlives(np.maximum(start[children] - start[above], 0) + ns[children], ns[above])
        is_local = (self._kind[children] == Kind.INTERNAL) & (self._service[children] == self._service[above])
        handlers = children[is_local & ~np.isin(above, above[~late])]
        receipts = self._parent[handlers]
        start[receipts[~timed[receipts]]] = np.iinfo(np.int64).max
        np.minimum.at(start, receipts, start[handlers])
        ns[receipts] = 0
        np.maximum.at(ns, receipts, start[handlers] - start[receipts] + ns[handlers])
        self._repairs[Repair.EXTENDED][receipts] = True

    def _skip_untimed(self) -> None:
        """The children of a span with no duration go to its parent. A request with none is lost whole."""
        timed = (self._duration >= 0) & (self._duration <= _MAX_SPAN_NS)
        timed &= (self._duration > 0) | (self._parent != self._index)
        above = closest(self._parent, timed)[self._parent]
        self._repairs[Repair.REATTACHED] |= above != self._parent
        self._is_top = self._parent == self._index
        self._parent = above
        self._leave_out(~timed, LeftOut.NO_DURATION)

    def _choose_roots(self, orphan: Array) -> None:
        """A trace's request is its root. Without one, it is the longest orphan, if that looks like a whole request."""
        rows, candidates = self._rows, np.flatnonzero(self._is_top)
        ranks = (-self._duration, self._kind != Kind.SERVER, self._cause != _KEPT, orphan, rows["trace"])
        candidates = candidates[np.lexsort([rank[candidates] for rank in ranks])]
        chosen = np.zeros(len(rows), bool)
        chosen[candidates[run_starts(rows["trace"][candidates])]] = True

        # Siblings under a lost parent are parts of a request, and so is a lone query.
        lost_parents = scramble(rows["trace"][orphan]) ^ rows["parent"][orphan]
        _, family, sizes = np.unique(lost_parents, return_inverse=True, return_counts=True)
        is_leaf = np.bincount(self._parent[~self._is_top], minlength=len(rows)) == 0
        chosen[orphan] &= (sizes[family] == 1) & ~(is_leaf & (self._kind == Kind.CLIENT))[orphan]
        self._repairs[Repair.MISSING_ROOT] = chosen & orphan
        self._leave_out(orphan & ~chosen, LeftOut.MISSING_PARENT)
        self._leave_out(self._is_top & ~chosen, LeftOut.SECOND_ROOT)

    def _correct_skew(self) -> None:
        """Move spans from another clock as little as it takes to put them where they must have happened.

        Nothing starts before its parent, and an answer lies inside the client span that waited for it. The children
        that one span has in one service move together, which keeps their order.
        """
        parent, offset, duration = self._parent, self._offset, self._duration
        awaited = self._kind[parent] == Kind.CLIENT
        foreign = (self._service != self._service[parent]) | (awaited & (self._kind == Kind.SERVER))
        foreign &= parent != self._index
        moved = np.flatnonzero(foreign)
        keys = parent[moved] * len(self._labels.names) + self._service[moved]
        order = np.argsort(keys)
        moved, starts = moved[order], run_starts(keys[order])
        if len(moved):
            first = moved[starts]
            earliest = np.minimum.reduceat(offset[moved], starts)
            room = duration[parent[first]]
            overhang = np.maximum.reduceat((offset + duration)[moved], starts) - room
            # An answer that starts in time and is too long for its client was timed out, not skewed.
            ahead = awaited[first] & (overhang > 0) & ((overhang <= earliest) | (earliest > room))
            shift = np.maximum(-earliest, np.where(ahead, -overhang, 0))
            shift = np.repeat(shift, np.diff(starts, append=len(moved)))
            offset[moved] += shift
            self._repairs[Repair.CLOCK_SKEW][moved] = shift != 0
        self._repairs[Repair.CLOCK_SKEW] |= offset < 0
        np.maximum(offset, 0, out=offset)

        # The caller gave up, or had its answer while the server went on working.
        room = duration[parent] - offset
        cut = foreign & awaited & (duration > room) & (room >= 0)
        duration[cut] = room[cut]
        self._repairs[Repair.CUT_SHORT] = cut

    def _lift_or_leave_out_late_spans(self) -> None:
        """A span that ends after its parent was not awaited by it, though it may have been further up its service."""
        parent, offset = self._parent, self._offset
        late = self._late(np.flatnonzero(self._cause[tops(parent)] == _KEPT))
        for _ in range(_MAX_LIFTS):
            above = parent[late]
            inner = (parent[above] != above) & (self._kind[above] != Kind.SERVER)
            lifted = late[inner & (self._service[parent[above]] == self._service[above])]
            if not len(lifted):
                break
            offset[lifted] += offset[parent[lifted]]
            parent[lifted] = parent[parent[lifted]]
            self._repairs[Repair.REATTACHED][lifted] = True
            late = self._late(late)
        # Those below another late span are judged again if they turn out to be part of a request of its own.
        is_late = np.isin(self._index, late)
        self._leave_out(is_late & ~is_late[closest(parent, is_late)[parent]], LeftOut.OUTLIVES_PARENT)

    def _late(self, spans: Array) -> Array:
        late: Array = spans[_outlives(self._offset[spans] + self._duration[spans], self._duration[self._parent[spans]])]
        return late

    def _start_own_requests(self) -> bool:
        """Make roots of the uppermost server and consumer spans in the branches that nobody waited for, if any."""
        parent, ns = self._parent, self._rows["ns"]
        entry = self._is_kind(Kind.SERVER, Kind.CONSUMER) & (ns > 0) & np.isin(self._cause[tops(parent)], _NOT_AWAITED)
        roots = entry & ((parent == self._index) | ~entry[closest(parent, entry)[parent]])
        # What was done to fit them into their parents is undone.
        parent[roots], self._offset[roots], self._duration[roots] = self._index[roots], 0, ns[roots]
        for repair in (Repair.CLOCK_SKEW, Repair.CUT_SHORT, Repair.REATTACHED):
            self._repairs[repair][roots] = False
        self._cause[roots] = _KEPT
        self._repairs[Repair.OWN_REQUEST] |= roots
        return bool(roots.any())

    def _leave_out(self, spans: Array, cause: LeftOut) -> None:
        """Cut spans off, with all that is below them. The first cause found is the one that counts."""
        self._cause[spans & (self._cause == _KEPT)] = _CAUSES.index(cause)
        self._parent[spans] = self._index[spans]


def _outlives(end_ns: Array, parent_ns: Array) -> Array:
    """Some tracers round to milliseconds, and a parent is often closed just before its last child."""
    late: Array = end_ns > parent_ns + np.maximum(parent_ns // 100, np.minimum(parent_ns // 10, 10**6))
    return late
