"""The decision loop, which the standalone controller and the embedded one share.

Workers' reports come in through `ingest`, on any thread. Once an interval `run_round` asks the policy for new limits
and hands them to the `Memory`, whose job it is to make them true.
"""

import hashlib
import os
import socket
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

from msgspec import Struct
from msgspec.structs import replace
from structlog.typing import FilteringBoundLogger

from robinhood import _clock
from robinhood._allocation import counting
from robinhood._allocation.policies import POLICIES
from robinhood._allocation.policies.base import Decision, PartitionState, Round
from robinhood._allocation.shadow import ShadowQueues
from robinhood._config import Config, layout
from robinhood._config.names import DEFAULT_BACKEND, MAX_BACKENDS
from robinhood._control.budget import Bounds
from robinhood._control.local_counts import LocalCounts
from robinhood._control.stale_serving import StaleServings
from robinhood._wire.reports import REPORT_BYTES, Advice, Counts, Traffic, WorkerReport, sum_traffic
from robinhood._wire.round_summary import PartitionSummary, RoundSummary
from robinhood._wire.status import BackendStatus, PartitionStatus, Status

# A control loop that has not run for this long fails the health check.
STUCK_S = 120.0

_MAX_FORWARD_PERIOD_S = 1.0
_ROUTING_FORWARD_PERIOD_S = 0.05


class Allotment(Struct, frozen=True):
    """One partition as it stands."""

    backends: tuple[str, ...]
    # The policy's last answer, not rounded, and the range of its next one.
    share_bytes: float
    bounds: Bounds
    status: PartitionStatus
    may_share: bool = False


class Memory(Protocol):
    def allotments(self) -> Mapping[str, Allotment]:
        """Every partition, by name. Does no I/O, and may be called on any thread."""

    def set_targets(self, shares: Mapping[str, float]) -> None:
        """Take the policy's answer."""


class Uplink(Protocol):
    """The way to the RBC server. Only `counts` may wait, and nothing raises."""

    def send(self, reports: Sequence[WorkerReport]) -> None: ...

    def publish(self, status: RoundSummary) -> None: ...

    def counts(self) -> Counts | None: ...

    def watch_routes(self, callback: Callable[[bytes], None]) -> None: ...

    def close(self) -> None: ...


def server_id(suffix: str) -> str:
    """This controller's name on the RBC server's page. The suffix tells apart the controllers of one host."""
    return f"{socket.gethostname()}/{suffix}"


def folder_id(config: Config) -> str:
    """The name of a controller that has a runtime folder to itself. Its successors have the same."""
    return server_id(hashlib.sha256(os.fsencode(layout.runtime_dir(config))).hexdigest()[:6])


class Controller:
    def __init__(self, config: Config, memory: Memory, uplink: Uplink | None, log: FilteringBoundLogger) -> None:
        self.config = config
        # Called, on any thread, after `advice` has changed.
        self.on_advice: Callable[[], None] = lambda: None
        self._memory, self._uplink, self._log = memory, uplink, log
        self._policy = POLICIES[config.policy]()
        self._slo_ms = None if config.slo_s is None else config.slo_s * 1000
        self._lock = threading.Lock()
        self._local_counts = LocalCounts(config.interval_s, config.band)
        self._shadows = ShadowQueues(config.budget_bytes) if self._policy.needs_shadow_hits else None
        self._stale = StaleServings(config)
        self._homes = _homes(memory.allotments())
        self._outbox: list[WorkerReport] = []
        self._forwarded_s = self._forward_due_s = 0.0
        # Traffic is added up in stages: since the last forwarding, from there back to the last round, and before it.
        self._unsent: dict[str, Traffic] = {}
        self._recent: dict[str, Traffic] = {}
        self._totals: dict[str, Traffic] = {}
        self._hit_ratios: dict[str, float] = {}
        self._recording_rates = (0.0, 0.0)
        self._counts, self._counts_from = Counts(), "local"
        self._decision = Decision({}, "no round yet")
        self._rounds = self._requests = self._dropped = 0
        self._moved_bytes = 0.0
        self.advice = Advice(slow_ms=self._slo_ms or 0.0)
        self._advise()
        self._watches_routes = False
        if config.routing.components:
            self._watch_routes()

    def ingest(self, report: WorkerReport) -> None:
        now_s = time.monotonic()
        if report.routing:
            self._watch_routes()
        with self._lock:
            self._local_counts.add(report, now_s)
            self._requests += len(report.reports) // REPORT_BYTES
            self._dropped += report.dropped
            if self._shadows is not None:
                for backend, hits in self._shadows.hits(report, self._homes).items():
                    report.traffic.setdefault(backend, Traffic()).shadow_hits += hits
            _add_traffic(self._unsent, report.traffic)
            if self._uplink is not None:
                self._outbox.append(replace(report, traffic={}, accesses=[]))
                if report.routing:
                    self._forward_due_s = min(self._forward_due_s, self._forwarded_s + _ROUTING_FORWARD_PERIOD_S)

    def forward(self, flush: bool = False) -> float:
        """Pass reports on to the RBC server if they are due. Returns the seconds after which to call again."""
        now_s = time.monotonic()
        with self._lock:
            if now_s < self._forward_due_s and not flush:
                return self._forward_due_s - now_s
            period_s = min(_MAX_FORWARD_PERIOD_S, self.config.interval_s / 4)
            reports, self._outbox = self._outbox, []
            traffic, self._unsent = self._unsent, {}
            _add_traffic(self._recent, traffic)
            self._forwarded_s, self._forward_due_s = now_s, now_s + period_s
        if self._uplink is not None and reports:
            self._uplink.send([*reports, WorkerReport(traffic=traffic)])
        return period_s

    def record_at(self, key_rate: float, timeline_rate: float) -> None:
        """Have workers sample keys and requests for a recording. Zeros end it."""
        self._recording_rates = (key_rate, timeline_rate)
        self._advise()

    def run_round(self) -> Decision:
        """The caller sees to the decision's `sharing`, if any allotment of its `Memory` allows that."""
        counts, counts_from, local = self._count()
        allotments = self._memory.allotments()
        is_pooled = self.config.store == "shm"
        steering = _with_homeless(counts, allotments) if self.config.discovers and not is_pooled else counts
        self._decide_on_stale(counts, local)
        state = Round(
            partitions=[_partition(name, allotment, steering, local) for name, allotment in allotments.items()],
            interval_s=self.config.interval_s,
            requests=counts.requests,
            window_s=counts.window_s,
            p50_ms=counts.p50_ms,
            p99_ms=counts.p99_ms,
            slo_ms=self._slo_ms,
            tax=self.config.tax,
        )
        decision = self._policy.decide(state) if allotments else Decision({}, "there are no partitions")
        changes = {name: round(limit - allotments[name].share_bytes) for name, limit in decision.limits.items()}
        moved_bytes = sum(change for change in changes.values() if change > 0)
        if self.config.mode == "control":
            self._memory.set_targets(decision.limits)
            self._moved_bytes += moved_bytes
        homes = _homes(self._memory.allotments())
        with self._lock:
            self._counts, self._counts_from, self._decision, self._homes = counts, counts_from, decision, homes
            self._rounds += 1
        self._advise()
        if allotments:
            self._announce(changes, moved_bytes)
        return decision

    def status(self) -> Status:
        allotments = self._memory.allotments()
        homes = _homes(allotments)
        with self._lock:
            counts, shares = self._counts, self._counts.shares
            backends = {}
            for backend in dict.fromkeys([*homes, *self._totals, *self._recent, *self._unsent, *shares]):
                partition = homes[backend][0] if backend in homes else None
                sizes = PartitionStatus(0, 0, 0) if partition is None else allotments[partition].status
                total = sum_traffic([stage.get(backend) for stage in (self._totals, self._recent, self._unsent)])
                backends[backend] = BackendStatus(
                    partition=partition,
                    limit_bytes=sizes.limit_bytes,
                    used_bytes=sizes.used_bytes,
                    rbc_share=shares.get(backend, 0.0),
                    hit_ratio=self._hit_ratios.get(backend, total.hit_ratio),
                    hits=total.hits,
                    misses=total.misses,
                    errors=total.errors,
                    futile=partition in self._decision.futile and backend in shares,
                    stale=total.stale,
                    stale_s=total.stale_ms / 1000,
                    stale_if_slow=self._stale.current.get(backend),
                )
            return Status(
                app=self.config.app,
                store=self.config.store,
                policy=self.config.policy,
                mode=self.config.mode,
                pid=os.getpid(),
                memory_bytes=self.config.budget_bytes,
                interval_s=self.config.interval_s,
                backends=backends,
                partitions={name: self._with_target(name, allotment) for name, allotment in allotments.items()},
                counts_from=self._counts_from,
                window_requests=counts.requests,
                p50_ms=counts.p50_ms,
                p99_ms=counts.p99_ms,
                slo_ms=self._slo_ms,
                reason=self._decision.reason,
                rounds=self._rounds,
                requests=self._requests,
                dropped_reports=self._dropped,
                moved_bytes=round(self._moved_bytes),
            )

    def _watch_routes(self) -> None:
        """Only once there is a router: an open stream costs CPU even while it is idle."""
        if self._uplink is not None and not self._watches_routes:
            self._watches_routes = True
            self._uplink.watch_routes(self._advise)

    def _count(self) -> tuple[Counts, str, dict[str, Traffic]]:
        """The counts to steer by, whose they are, and this app server's own traffic since the last round."""
        self.forward(flush=True)
        fleet = None if self._uplink is None else self._uplink.counts()
        with self._lock:
            local, self._recent = self._recent, {}
            _add_traffic(self._totals, local)
            for backend, traffic in local.items():
                if backend in self._totals and traffic.hit_ratio is not None:
                    self._hit_ratios[backend] = traffic.hit_ratio
            if self._shadows is not None:
                self._shadows.end_round(self.config.interval_s)
            if fleet is not None and fleet.requests >= counting.MIN_REPORTS:
                return fleet, "rbc-server", local
            own = replace(self._local_counts.counts(time.monotonic()), traffic=local)
        # A server that has only just restarted answers, but knows less than we do.
        if fleet is not None and own.requests < counting.MIN_REPORTS:
            return fleet, "rbc-server", local
        return own, "local", local

    def _decide_on_stale(self, counts: Counts, local: Mapping[str, Traffic]) -> None:
        before = self._stale.current
        self._stale.decide(counts, local)
        for backend in sorted(before.keys() ^ self._stale.current.keys()):
            self._log.info("stale_if_slow", backend=backend, on=backend not in before)

    def _advise(self, routing: bytes | None = None) -> None:
        with self._lock:
            counts, before = self._counts, self.advice
            known = counts.requests >= counting.MIN_REPORTS
            self.advice = advice = Advice(
                rbc_shares=counts.shares,
                slow_ms=min(counts.p99_ms, self._slo_ms or counts.p99_ms) if known else before.slow_ms,
                key_rate=max(self._recording_rates[0], self._shadows.key_rate if self._shadows else 0.0),
                timeline_rate=self._recording_rates[1],
                routing=before.routing if routing is None else routing,
                clock_lead_s=_clock.lead(),
                reload_shares={name: serving.reload_share for name, serving in self._stale.current.items()},
            )
        if advice != before:
            self.on_advice()

    def _with_target(self, name: str, allotment: Allotment) -> PartitionStatus:
        if self.config.mode == "observe" and name in self._decision.limits:
            return replace(allotment.status, target_bytes=round(self._decision.limits[name]))
        return allotment.status

    def _announce(self, changes: Mapping[str, int], moved_bytes: int) -> None:
        decision, counts = self._decision, self._counts
        self._log.info(
            "decision",
            reason=decision.reason,
            applied=self.config.mode == "control",
            moved_bytes=moved_bytes,
            change_bytes={name: change for name, change in changes.items() if change},
            futile=sorted(decision.futile),
            p99_ms=counts.p99_ms,
            requests=counts.requests,
            counts_from=self._counts_from,
        )
        if self._uplink is None:
            return
        partitions = []
        for name, allotment in self._memory.allotments().items():
            status = self._with_target(name, allotment)
            sizes = (status.limit_bytes, status.used_bytes, status.target_bytes)
            partitions.append(PartitionSummary(name, allotment.backends, *sizes, name in decision.futile))
        self._uplink.publish(RoundSummary(tuple(partitions), decision.reason, moved_bytes, self._stale.current))


def _partition(name: str, allotment: Allotment, counts: Counts, local: Mapping[str, Traffic]) -> PartitionState:
    return PartitionState(
        name=name,
        limit_bytes=allotment.share_bytes,
        used_bytes=min(allotment.status.used_bytes, allotment.share_bytes),
        min_bytes=allotment.bounds[0],
        max_bytes=allotment.bounds[1],
        blocking=sum(counts.blocking.get(backend, 0) for backend in allotment.backends),
        local=sum_traffic([local.get(backend) for backend in allotment.backends]),
        fleet=sum_traffic([counts.traffic.get(backend) for backend in allotment.backends]),
        may_share=allotment.may_share,
    )


def _with_homeless(counts: Counts, allotments: Mapping[str, Allotment]) -> Counts:
    """Outside a pool, the entries of discovered backends are in the default backend's partition."""
    homes = _homes(allotments).keys() - {DEFAULT_BACKEND}
    homeless = sum(count for backend, count in counts.blocking.items() if backend not in homes)
    return replace(counts, blocking=counts.blocking | {DEFAULT_BACKEND: homeless})


def _homes(allotments: Mapping[str, Allotment]) -> dict[str, tuple[str, float]]:
    """Each backend's partition, and that partition's limit."""
    return {
        backend: (name, allotment.status.limit_bytes)
        for name, allotment in allotments.items()
        for backend in allotment.backends
    }


def _add_traffic(total: dict[str, Traffic], more: Mapping[str, Traffic]) -> None:
    for backend, traffic in more.items():
        if backend not in total and len(total) < MAX_BACKENDS:
            total[backend] = Traffic()
        if backend in total:
            total[backend].add(traffic)
