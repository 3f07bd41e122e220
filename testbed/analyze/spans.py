"""Spans of any format, held in 40 bytes each so that millions fit in memory."""

import base64
import hashlib
import struct
from collections import Counter
from collections.abc import Iterator
from enum import IntEnum, StrEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from robinhood._errors import InputError

MAX_SPANS = 100_000_000
# Documents, objects and spans that lack ids or times: so many are read, and so many more for each complete span.
MAX_EMPTY, EMPTY_PER_SPAN = 500_000, 10
# Some services put ids in their span names. Past this many labels, new names are no longer told apart.
MAX_LABELS = 100_000
_MAX_NOTES = 1000
OTHER_NAMES = "(other)"
UNKNOWN_SERVICE = "unknown"
UNTIMED = -1

Rows = NDArray[Any]

# A span that names no parent has its own id there.
_ROW = np.dtype([("trace", "<i4"), ("label", "<i4"), ("id", "<u8"), ("parent", "<u8"), ("start", "<i8"), ("ns", "<i8")])
_pack = struct.Struct("<iiQQqq").pack


class Kind(IntEnum):
    INTERNAL = 0
    SERVER = 1
    # Waits for something outside its process. A producer is one too: it waits for the broker.
    CLIENT = 2
    # Set off by its parent, which does not wait for it.
    ASYNC = 3
    # The same, but it takes a message or a request, so it is a request of its own.
    CONSUMER = 4


class LeftOut(StrEnum):
    """Why a span plays no part. The spans below it share its fate, unless they are requests of their own."""

    NO_ID = "no_id"
    DUPLICATE = "duplicate"
    REUSED_ID = "reused_id"
    NO_DURATION = "no_duration"
    MISSING_PARENT = "missing_parent"
    SECOND_ROOT = "second_root"
    CYCLE = "cycle"
    ASYNCHRONOUS = "asynchronous"
    OUTLIVES_PARENT = "outlives_parent"
    NOT_SAMPLED = "not_sampled"


class Repair(StrEnum):
    """What was wrong with a span that is used all the same."""

    SHARED_ID = "shared_id"
    CLOCK_SKEW = "clock_skew"
    CUT_SHORT = "cut_short"
    REATTACHED = "reattached"
    MISSING_ROOT = "missing_root"
    OWN_REQUEST = "own_request"
    EXTENDED = "extended"


class Peer(NamedTuple):
    """What a client span says about the other end."""

    name: str = ""
    # Added to the name if the name alone would merge two backends: "/orders" for a database, ":8081" for a host.
    detail: str = ""
    # The name is a service's, rather than a product's or a host's.
    is_service: bool = False


NO_PEER = Peer()


class Label(NamedTuple):
    """All that is kept of a span besides its ids and times."""

    service: str
    name: str
    kind: Kind
    peer: Peer


class SpanTable:
    def __init__(self) -> None:
        self.labels: list[Label] = []
        self.left_out: Counter[LeftOut] = Counter()
        self.notes: list[str] = []
        # Traces that RobinHood exported: whether each was sampled at random, or kept in hindsight for being slow.
        self.sampled: dict[int, bool] = {}
        # The readers' memo of the label that a span's description came to.
        self.described: dict[tuple[object, ...], int] = {}
        self._rows = bytearray()
        self._label_ids: dict[tuple[str, str, Kind, Peer], int] = {}
        self._traces: dict[str | int, int] = {}
        self._trace_count = self._untimed = self._empty = 0

    def __len__(self) -> int:
        """How many spans were read, whether or not they can be used."""
        return len(self._rows) // _ROW.itemsize + self.left_out.total()

    @property
    def complete(self) -> int:
        """How many spans have ids and times."""
        return len(self._rows) // _ROW.itemsize - self._untimed

    def count_empty(self) -> None:
        """Count something that took time to read, and was not itself a complete span."""
        self._empty += 1
        if self._empty > MAX_EMPTY and self._empty > MAX_EMPTY + EMPTY_PER_SPAN * self.complete:
            raise InputError(
                f"over the limit of {MAX_EMPTY:,} empty documents, empty objects and spans with no id or no time"
            )

    def label(self, service: str, name: str, kind: Kind, peer: Peer = NO_PEER) -> int:
        key = (service, name, kind, peer)
        if (known := self._label_ids.get(key)) is not None:
            return known
        if len(self.labels) >= MAX_LABELS and name != OTHER_NAMES:
            self.note(f"There are over {MAX_LABELS:,} different span names. The later ones count as {OTHER_NAMES}.")
            return self.label(service, OTHER_NAMES, kind, peer)
        self._label_ids[key] = len(self.labels)
        self.labels.append(Label(*key))
        return len(self.labels) - 1

    def trace(self, trace_id: str) -> int:
        """The trace's number here, however its id is spelt."""
        number = self._traces.get(trace_id)
        if number is None:
            number = self._traces[trace_id] = self._traces.setdefault(_id_value(trace_id), self._trace_count)
            self._trace_count = max(self._trace_count, number + 1)
        return number

    def add(
        self, trace_id: str | None, span_id: str | None, parent_id: str | None, start_ns: int, ns: int, label: int
    ) -> None:
        """Add a span that took `ns` nanoseconds, or `UNTIMED`."""
        if not trace_id or not span_id:
            self.left_out[LeftOut.NO_ID] += 1
            self.count_empty()
            return
        trace = self._traces.get(trace_id) or self.trace(trace_id)
        try:
            self._rows += _pack(trace, label, int(span_id, 16), int(parent_id or span_id, 16), start_ns, ns)
        except (ValueError, struct.error):
            if max(abs(start_ns), abs(ns)) >= 2**62:
                raise InputError(f"span {span_id!r:.80} has a time out of range; is it in the format's unit?") from None
            self._rows += _pack(trace, label, _id_64(span_id), _id_64(parent_id or span_id), start_ns, ns)
        if ns == UNTIMED:
            self._untimed += 1
            self.count_empty()

    def note(self, text: str) -> None:
        if len(self.notes) < _MAX_NOTES and text not in self.notes:
            self.notes.append(text)

    def rows(self) -> Rows:
        """A view of the spans. None can be added while it is held."""
        return np.frombuffer(self._rows, _ROW)


def batches(rows: Rows, wanted: NDArray[np.bool_], spans_per_batch: int) -> Iterator[Rows]:
    """The spans of the traces that are `wanted`, some whole traces at a time."""
    traces = np.ascontiguousarray(rows["trace"])
    sizes = np.bincount(traces, minlength=len(wanted)) * wanted
    batch_of = np.where(wanted, (np.cumsum(sizes) - sizes) // spans_per_batch, -1).astype(np.int16)
    batch_of_span = batch_of[traces]
    del traces
    for batch in np.unique(batch_of[sizes > 0]):
        yield rows[batch_of_span == batch]


def _id_value(text: str) -> int:
    """Ids are hexadecimal, with or without leading zeros, or base64 when a generic protobuf printer wrote them."""
    try:
        return int(text, 16)
    except ValueError:
        pass
    if text.endswith("=") and len(text) in (12, 24):
        try:
            return int.from_bytes(base64.b64decode(text, altchars="-_", validate=True))
        except ValueError:
            pass
    return _digest(text)


def _id_64(text: str) -> int:
    value = _id_value(text)
    return value if 0 <= value < 2**64 else _digest(hex(value))


def _digest(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest())
