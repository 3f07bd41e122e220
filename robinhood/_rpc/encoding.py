"""Turn a controller's values into the protocol's messages and back, within the protocol's limits."""

import random
from array import array
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import zip_longest

from msgspec.structs import asdict

from robinhood._config import Config
from robinhood._config.names import MAX_BACKENDS
from robinhood._rpc import protocol
from robinhood._rpc import rbc_pb2 as pb
from robinhood._wire.reports import NOBODY, Counts, QuerySpan, Timeline, Traffic, WorkerReport, merge_traffic
from robinhood._wire.round_summary import PartitionSummary, RoundSummary
from robinhood._wire.status import StaleServing

# The backend ids among the 16-bit quarters of a run of reports.
_BACKEND_IDS = slice(1, None, 4)
_MAX_UINT32 = 2**32 - 1


def encode_sender(config: Config, server_id: str) -> pb.Sender:
    return pb.Sender(
        app=config.app,
        server_id=server_id,
        interval_s=min(config.interval_s, protocol.MAX_INTERVAL_S),
        band_low=config.band[0],
        band_high=config.band[1],
        slo_ms=(config.slo_s or 0) * 1000,
    )


def encode_batches(sender: pb.Sender, reports: Sequence[WorkerReport], sample_shift: int) -> list[pb.Batch]:
    """Merge workers' reports into one batch, or into several if they are too many for one."""
    ids: dict[str, int] = {}
    words = array("Q")
    for report in reports:
        for backend in report.backends:
            if len(ids) < MAX_BACKENDS:
                ids.setdefault(backend, len(ids) + 1)
        words.frombytes(_renumber(_sample(report.reports, sample_shift), report.backends, ids))
    step = protocol.MAX_BATCH_REPORTS
    runs = [words[start : start + step].tobytes() for start in range(0, len(words), step)]
    routing = _bundle(report.routing for report in reports if report.routing)
    batches = [
        pb.Batch(sender=sender, backends=list(ids), reports=run, sample_shift=sample_shift, routing=payloads)
        for run, payloads in zip_longest(runs or [b""], routing)
    ]
    # Sampled timelines are for recordings. The server shows only slow requests.
    timelines = [t for report in reports for t in report.timelines if t.reason != "sampled"]
    batches[0].timelines.extend(map(_encode_timeline, timelines[-protocol.MAX_BATCH_TIMELINES :]))
    batches[0].traffic.extend(_encode_traffic(merge_traffic(report.traffic for report in reports))[:MAX_BACKENDS])
    batches[0].dropped = min(sum(report.dropped for report in reports), _MAX_UINT32)
    return batches


def encode_status(sender: pb.Sender, config: Config, status: RoundSummary) -> pb.Status:
    partitions = [
        pb.Partition(
            name=p.name,
            backends=p.backends,
            limit_bytes=int(p.limit_bytes),
            used_bytes=int(p.used_bytes),
            target_bytes=int(p.target_bytes),
            futile=p.futile,
        )
        for p in status.partitions
    ]
    return pb.Status(
        sender=sender,
        policy=config.policy,
        observing=config.mode == "observe",
        partitions=partitions,
        reason=status.reason[: protocol.MAX_TEXT_CHARS],
        moved_bytes=int(status.moved_bytes),
        stale_if_slow=[
            pb.StaleServing(backend=name, **asdict(serving)) for name, serving in status.stale_if_slow.items()
        ],
    )


def decode_status(status: pb.Status) -> RoundSummary:
    partitions = (
        PartitionSummary(p.name, tuple(p.backends), p.limit_bytes, p.used_bytes, p.target_bytes, p.futile)
        for p in status.partitions
    )
    stale = {s.backend: StaleServing(s.reload_share, s.served_per_s, s.past_ttl_s) for s in status.stale_if_slow}
    return RoundSummary(tuple(partitions), status.reason, status.moved_bytes, stale)


def encode_counts(counts: Counts) -> pb.Counts:
    return pb.Counts(
        requests=counts.requests,
        window_s=counts.window_s,
        p50_ms=counts.p50_ms,
        p99_ms=counts.p99_ms,
        blocking=counts.blocking,
        traffic=_encode_traffic(counts.traffic),
    )


def decode_counts(counts: pb.Counts) -> Counts:
    traffic = {t.backend: _decode_traffic(t) for t in counts.traffic}
    return Counts(counts.requests, counts.window_s, counts.p50_ms, counts.p99_ms, dict(counts.blocking), traffic)


def decode_timeline(t: pb.Timeline) -> Timeline:
    queries = (
        QuerySpan(q.backend, q.start_us, q.duration_us, q.hits, q.misses, tuple(q.key_hashes)) for q in t.queries
    )
    return Timeline(t.reason, t.endpoint, t.start_unix_us, t.duration_us, t.blamed or None, tuple(queries))


def _sample(reports: bytes, sample_shift: int) -> bytes:
    """Keep each report with the same chance, whatever its latency and however small its batch."""
    if not sample_shift:
        return reports
    words = array("Q", reports)
    return array("Q", random.sample(words, int(len(words) / 2**sample_shift + random.random()))).tobytes()


def _renumber(reports: bytes, backends: Sequence[str], ids: Mapping[str, int]) -> bytes:
    table = [NOBODY, *(ids.get(backend, NOBODY) for backend in backends)]
    if table == list(range(len(table))):
        return reports
    quarters = array("H", reports)
    quarters[_BACKEND_IDS] = array("H", map(table.__getitem__, quarters[_BACKEND_IDS]))
    return quarters.tobytes()


def _bundle(payloads: Iterable[bytes]) -> Iterator[list[bytes]]:
    """Group routers' measurements so that each group fits in a batch."""
    bundle: list[bytes] = []
    size_bytes = 0
    for payload in payloads:
        size_bytes += len(payload)
        if size_bytes > protocol.MAX_BATCH_ROUTING_BYTES or len(bundle) == protocol.MAX_BATCH_ROUTING_PAYLOADS:
            yield bundle
            bundle, size_bytes = [], len(payload)
        bundle.append(payload)
    if bundle:
        yield bundle


def _encode_traffic(traffic: Mapping[str, Traffic]) -> list[pb.Traffic]:
    return [
        pb.Traffic(
            backend=backend,
            hits=seen.hits,
            misses=seen.misses,
            shadow_hits=seen.shadow_hits,
            errors=seen.errors,
            loads=array("I", [min(n, _MAX_UINT32) for pair in seen.loads.items() for n in pair]).tobytes(),
        )
        for backend, seen in traffic.items()
    ]


def _decode_traffic(traffic: pb.Traffic) -> Traffic:
    pairs = array("I", traffic.loads)
    loads = dict(zip(pairs[::2], pairs[1::2], strict=False))
    return Traffic(traffic.hits, traffic.misses, traffic.shadow_hits, traffic.errors, loads)


def _encode_timeline(timeline: Timeline) -> pb.Timeline:
    longest = sorted(timeline.queries, key=lambda query: query.duration_us, reverse=True)
    queries = [
        pb.Query(
            backend=q.backend,
            start_us=q.start_us,
            duration_us=q.duration_us,
            hits=q.hits,
            misses=q.misses,
            key_hashes=q.key_hashes[: protocol.MAX_QUERY_KEYS],
        )
        for q in sorted(longest[: protocol.MAX_TIMELINE_QUERIES], key=lambda query: query.start_us)
    ]
    return pb.Timeline(
        reason=timeline.reason,
        # A request's name may come from its URL, and so hold lone surrogates, which protobuf refuses.
        endpoint=timeline.endpoint[: protocol.MAX_TEXT_CHARS].encode(errors="replace").decode(),
        start_unix_us=timeline.start_unix_us,
        duration_us=timeline.duration_us,
        blamed=timeline.blamed or "",
        queries=queries,
    )
