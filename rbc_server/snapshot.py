"""An application as the page and the metrics see it."""

from collections import Counter

from msgspec import Struct

from rbc_server.application import Application
from robinhood._config.names import CENTRAL
from robinhood._wire.reports import Traffic
from robinhood._wire.round_summary import PartitionSummary
from robinhood.routing._planning.coordinator import Split

# More rows than this would help nobody who reads the page, and the fleet's totals cover every server.
_MAX_SERVERS = 48
_MAX_SPLITS = 500


class BackendRow(Struct):
    name: str
    rbc_share: float
    hit_ratio: float | None
    queries_per_s: float
    load_p99_ms: float
    # The share of the controllers that find that more memory does not help it.
    futile_share: float
    slow_requests: int
    errors_per_s: float
    # Not a backend, but the central cache, whose lookups and round trips are reported like one's.
    is_central: bool
    # The app servers on which its `stale_if_slow` is on, what they serve stale, and how far past its TTL on average.
    stale_servers: int
    stale_per_s: float
    past_ttl_s: float


class ServerRow(Struct):
    server_id: str
    policy: str
    observing: bool
    partitions: tuple[PartitionSummary, ...]


class DecisionRow(Struct):
    age_s: float
    reason: str
    first_server: str
    servers: int
    moved_bytes: int
    gainer: str | None
    observing: bool


class Summary(Struct):
    app: str
    interval_s: float
    band: tuple[float, float]
    slo_ms: float | None
    controllers: int
    requests: int
    window_s: float
    p50_ms: float
    p99_ms: float
    sampled_one_in: int
    set_apart: str | None
    backends: list[BackendRow]


class Snapshot(Struct):
    summary: Summary
    # Age in seconds, P50, P99 and the largest RBC shares.
    history: list[tuple[float, float, float, dict[str, float]]]
    fleet: list[PartitionSummary]
    servers: list[ServerRow]
    splits: list[Split]
    decisions: list[DecisionRow]
    slow_requests: dict[str, int]


def summarize(app: Application, now_s: float) -> Summary:
    tally = app.tally(now_s)
    counts, shares, kept = tally.everyone, tally.others.shares, app.slow_requests.kept()
    partitions = [partition for sender in app.senders if sender.status for partition in sender.status.partitions]
    held = Counter(backend for partition in partitions for backend in partition.backends)
    futile = Counter(backend for partition in partitions if partition.futile for backend in partition.backends)
    stale = [sender.status.stale_if_slow for sender in app.senders if sender.status and sender.status.stale_if_slow]
    rows = []
    for name in sorted({*shares, *counts.traffic, *held, *kept} - {""}):
        traffic = counts.traffic.get(name, Traffic())
        servings = [each[name] for each in stale if name in each]
        stale_per_s = sum(serving.served_per_s for serving in servings)
        rows.append(
            BackendRow(
                name=name,
                rbc_share=shares.get(name, 0.0),
                hit_ratio=traffic.hit_ratio,
                queries_per_s=(traffic.hits + traffic.misses) / app.terms.interval_s,
                load_p99_ms=traffic.load_ms(99),
                futile_share=futile[name] / max(held[name], 1),
                slow_requests=kept.get(name, 0),
                errors_per_s=traffic.errors / app.terms.interval_s,
                # Without a central cache the name is free for a backend, which then has a partition.
                is_central=name == CENTRAL and name not in held,
                stale_servers=len(servings),
                stale_per_s=stale_per_s,
                past_ttl_s=sum(s.served_per_s * s.past_ttl_s for s in servings) / (stale_per_s or 1),
            )
        )
    return Summary(
        app=app.name,
        interval_s=app.terms.interval_s,
        band=app.terms.band,
        slo_ms=app.terms.slo_ms,
        controllers=len(app.senders),
        requests=counts.requests,
        window_s=counts.window_s,
        p50_ms=counts.p50_ms,
        p99_ms=counts.p99_ms,
        sampled_one_in=2**app.sampling.shift,
        set_apart=next((sender.server_id for sender in app.senders if sender.number == tally.set_apart), None),
        backends=rows,
    )


def snapshot(app: Application, now_s: float) -> Snapshot:
    servers = [
        ServerRow(sender.server_id, sender.policy, sender.observing, sender.status.partitions)
        for sender in sorted(app.senders, key=lambda sender: sender.server_id)
        if sender.status
    ]
    return Snapshot(
        summary=summarize(app, now_s),
        history=[(round(now_s - m.at_s, 1), m.p50_ms, m.p99_ms, m.shares) for m in app.history],
        fleet=_add_up(servers),
        servers=servers[:_MAX_SERVERS],
        splits=app.routes.splits[:_MAX_SPLITS],
        decisions=[
            DecisionRow(now_s - d.at_s, d.reason, d.servers[0], len(d.servers), d.moved_bytes, d.gainer, d.observing)
            for d in app.decisions.newest_first
        ],
        slow_requests=app.slow_requests.kept(),
    )


def _add_up(servers: list[ServerRow]) -> list[PartitionSummary]:
    by_name: dict[str, list[PartitionSummary]] = {}
    for server in servers:
        for partition in server.partitions:
            by_name.setdefault(partition.name, []).append(partition)
    return [
        PartitionSummary(
            name=name,
            backends=tuple(dict.fromkeys(backend for partition in alike for backend in partition.backends)),
            limit_bytes=sum(partition.limit_bytes for partition in alike),
            used_bytes=sum(partition.used_bytes for partition in alike),
            target_bytes=sum(partition.target_bytes for partition in alike),
        )
        for name, alike in by_name.items()
    ]
