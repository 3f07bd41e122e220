"""Refuse a malformed or oversized message before any of it is stored."""

import math
from collections.abc import Iterable, Sized

import numpy as np

from robinhood._config.names import MAX_BACKENDS, parse_name
from robinhood._config.schema import MIN_INTERVAL_S
from robinhood._errors import RobinHoodError
from robinhood._rpc import protocol
from robinhood._rpc import rbc_pb2 as pb
from robinhood._wire.reports import REPORT_BYTES

# Also keeps out NaN and infinity, which JSON cannot carry.
_MAX_FIGURE = 1e15
_MAX_TIMELINE_BYTES = 256 * 2**10


class MalformedError(RobinHoodError):
    """The message breaks the protocol."""


class OverLimitError(RobinHoodError):
    """The message is too large, or the server has no room for one more of what it names."""


def check_sender(sender: pb.Sender) -> None:
    check_names("app", [sender.app])
    check_names("server_id", [sender.server_id])
    if not MIN_INTERVAL_S <= sender.interval_s <= protocol.MAX_INTERVAL_S:
        raise MalformedError(f"interval_s: expected {MIN_INTERVAL_S:g} to {protocol.MAX_INTERVAL_S:g}")
    if not 0 <= sender.band_low < sender.band_high <= 100:
        raise MalformedError("band: expected two rising percentiles")
    if not 0 <= sender.slo_ms < math.inf:
        raise MalformedError("slo_ms: expected zero or a positive number")


def check_batch(batch: pb.Batch) -> None:
    """Check all but the traffic, which `read_traffic` checks as it reads."""
    check_sender(batch.sender)
    _check_count("backends", batch.backends, MAX_BACKENDS)
    _check_count("backends with traffic", batch.traffic, MAX_BACKENDS)
    _check_count("timelines", batch.timelines, protocol.MAX_BATCH_TIMELINES)
    _check_count("routing payloads", batch.routing, protocol.MAX_BATCH_ROUTING_PAYLOADS)
    check_names("backend", batch.backends)
    _check_reports(batch.reports, len(batch.backends))
    if batch.sample_shift > protocol.MAX_SAMPLE_SHIFT:
        raise MalformedError(f"sample_shift: expected at most {protocol.MAX_SAMPLE_SHIFT}")
    if sum(map(len, batch.routing)) > protocol.MAX_BATCH_ROUTING_BYTES:
        raise OverLimitError(f"routing: over the limit of {protocol.MAX_BATCH_ROUTING_BYTES:,} bytes")
    check_names("blamed", (timeline.blamed for timeline in batch.timelines if timeline.blamed))
    for timeline in batch.timelines:
        _check_count("queries in a timeline", timeline.queries, protocol.MAX_TIMELINE_QUERIES)
        _check_count("characters in an endpoint", timeline.endpoint, protocol.MAX_TEXT_CHARS)
        if timeline.ByteSize() > _MAX_TIMELINE_BYTES:
            raise OverLimitError(f"a timeline is over the limit of {_MAX_TIMELINE_BYTES:,} bytes")


def check_status(status: pb.Status) -> None:
    check_sender(status.sender)
    _check_count("partitions", status.partitions, MAX_BACKENDS)
    backends = [backend for partition in status.partitions for backend in partition.backends]
    _check_count("backends", backends, MAX_BACKENDS)
    _check_count("characters in a reason", status.reason, protocol.MAX_TEXT_CHARS)
    check_names("policy", [status.policy])
    check_names("partition", (partition.name for partition in status.partitions))
    check_names("backend", backends)
    _check_count("backends that serve stale", status.stale_if_slow, MAX_BACKENDS)
    check_names("backend", (serving.backend for serving in status.stale_if_slow))
    for serving in status.stale_if_slow:
        if not all(
            0 <= each <= _MAX_FIGURE for each in (serving.reload_share, serving.served_per_s, serving.past_ttl_s)
        ):
            raise MalformedError(f"stale_if_slow: expected figures from 0 to {_MAX_FIGURE:g}")


def check_names(what: str, names: Iterable[str]) -> None:
    try:
        for name in names:
            parse_name(name)
    except ValueError as error:
        raise MalformedError(f"{what}: {error}") from None


def _check_reports(reports: bytes, backends: int) -> None:
    if len(reports) % REPORT_BYTES:
        raise MalformedError(f"reports: {len(reports):,} bytes is not a whole number of {REPORT_BYTES}-byte reports")
    backend_ids = np.frombuffer(reports, "<u2")[1::4]
    _check_count("reports", backend_ids, protocol.MAX_BATCH_REPORTS)
    if backend_ids.max(initial=0) > backends:
        raise MalformedError(f"a report blames backend {backend_ids.max()}, but the batch names only {backends}")


def _check_count(what: str, items: Sized, limit: int) -> None:
    if len(items) > limit:
        raise OverLimitError(f"{len(items):,} {what} is over the limit of {limit:,}")
