"""The RBC server and every app server's controller, without their sockets.

Counting, the policies, the rule for `stale_if_slow` and the rounding to pages are the live controller's own code.
"""

import math
from collections import deque

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from loadgen.scenario import Scenario
from robinhood._allocation import counting
from robinhood._allocation.policies import POLICIES
from robinhood._allocation.policies.base import Decision, PartitionState, Policy, Round
from robinhood._allocation.policies.static import Static
from robinhood._allocation.shadow import SHADOW_SHARE
from robinhood._allocation.slow_backends import SlowBackend
from robinhood._config.layout import SHARED_PARTITION
from robinhood._config.names import DEFAULT_BACKEND
from robinhood._config.schema import check_pool_size
from robinhood._control import budget
from robinhood._control.standalone.servers import slabs
from robinhood._errors import ConfigError
from robinhood._units import KB, MB, format_size
from robinhood._wire.reports import Counts, Traffic, sum_traffic
from testbed.simulator import lookups
from testbed.simulator.caches import Caches
from testbed.simulator.tally import LOADED, Tally, traffic_of

# About a day of one core.
MAX_QUERIES = 5 * 10**11
MAX_REQUESTS_PER_INTERVAL = 2 * 10**7


def expected_queries(scenario: Scenario) -> float:
    return scenario.expected_requests() * max(1.0, sum(b.queries_per_request for b in scenario.backends.values()))


def least_bytes(scenario: Scenario) -> int:
    """The smallest share of the budget that the scenario's store allows for a partition."""
    # With under four segments for each partition, a pool hits much less than the model.
    return {"memcached": slabs.MIN_CLASSES * slabs.PAGE_BYTES, "shm": 256 * KB}.get(scenario.store, KB)


def check_runnable(scenario: Scenario, policy: str) -> None:
    if scenario.sites:
        raise ConfigError(f"{scenario.name}: routing between [sites] is not simulated; use `robinhood experiment`")
    if scenario.central and any(b.stale_if_slow_s or b.stale_while_revalidate_s for b in scenario.backends.values()):
        raise ConfigError(f"{scenario.name}: stale values are not simulated with [central]; use `robinhood experiment`")
    if (queries := expected_queries(scenario)) > MAX_QUERIES:
        raise ConfigError(f"{scenario.name}: {queries:,.0f} queries are over the limit of {MAX_QUERIES:,} a run")
    if scenario.rate_per_s * scenario.interval_s > MAX_REQUESTS_PER_INTERVAL:
        raise ConfigError(f"interval: holds more than the limit of {MAX_REQUESTS_PER_INTERVAL:,} requests")
    if scenario.store == "shm":
        check_pool_size(scenario.memory_bytes)
    partitions = 1 if POLICIES[policy].single_partition else len(scenario.backends)
    if (needed := partitions * least_bytes(scenario)) > scenario.memory_bytes:
        raise ConfigError(
            f"memory: {format_size(scenario.memory_bytes)} is too small for {partitions} partition(s) under {policy}; "
            f'store = "{scenario.store}" needs {format_size(needed)}'
        )


class Counter:
    """The RBC server: the recent reports of all app servers."""

    def __init__(self, scenario: Scenario) -> None:
        self._backends, self._interval_s = scenario.counted_names(), scenario.interval_s
        self._batches: deque[tuple[float, NDArray[np.uint64]]] = deque()

    def add(self, sent_s: float, reports: NDArray[np.uint64]) -> None:
        self._batches.appendleft((sent_s, reports))

    def counts(self, now_s: float, tally: Tally) -> Counts:
        # Rounding keeps the start of this interval from seeming a hair older than the interval.
        ages = ((round(now_s - sent_s, 9), len(reports)) for sent_s, reports in self._batches)
        _, window_s = counting.window(ages, round(self._interval_s, 9))
        while self._batches and round(now_s - self._batches[-1][0], 9) > window_s:
            self._batches.pop()
        ordered = np.sort(np.concatenate([np.empty(0, np.uint64), *(reports for _, reports in self._batches)]))
        return counting.count(ordered.data, self._backends, counting.DEFAULT_BAND, window_s, self._traffic(tally))

    def _traffic(self, tally: Tally) -> dict[str, Traffic]:
        traffic = [traffic_of(row) for row in tally.lookups.sum(axis=0).tolist()]
        backends, buckets = np.divmod(np.flatnonzero(tally.loads != 0), tally.loads.shape[1])
        loads = tally.loads[backends, buckets]
        for backend, bucket, count in zip(backends.tolist(), buckets.tolist(), loads.tolist(), strict=True):
            traffic[backend].loads[bucket] = count
        for each, keys in zip(traffic, tally.lookups[:, :, LOADED].sum(axis=0).tolist(), strict=True):
            each.further_keys = max(keys - sum(each.loads.values()), 0)
        return dict(zip(self._backends, traffic, strict=True))


class Controllers:
    """Each app server's policy, and the caches that they resize."""

    def __init__(self, scenario: Scenario, policy: type[Policy]) -> None:
        self._scenario = scenario
        self._policies = [policy() for _ in range(scenario.app_servers)]
        start = {SHARED_PARTITION: scenario.memory_bytes} if policy.single_partition else scenario.start_bytes()
        self.partitions = list(start)
        shadow_bytes = round(SHADOW_SHARE * scenario.memory_bytes) if policy.needs_shadow_hits else 0
        self.caches = Caches(scenario, len(start), shadow_bytes, lends=policy is not Static)
        self._least_bytes = (
            slabs.MIN_LIMIT_BYTES if self.caches.paged else min(MB, scenario.memory_bytes / len(start) / 4)
        )
        bounds = dict.fromkeys(start, (self._least_bytes, math.inf))
        # The policies' answers, and the limits that come of them, by app server.
        self.shares = [budget.spread(scenario.memory_bytes, start, bounds)] * scenario.app_servers
        # By app server: the backends of each partition.
        self._members = [{name: [name] for name in start} for _ in self._policies]
        unsized = {name for name, b in scenario.backends.items() if b.memory_bytes is None}
        self._may_share = unsized - {DEFAULT_BACKEND} if self.caches.paged else set()
        self._columns = {name: column for column, name in enumerate(start)}
        self.limits_bytes = np.zeros((scenario.app_servers, len(start)), np.int64)
        self._resize(0.0)
        self._slow = {name: SlowBackend() for name, b in scenario.backends.items() if b.stale_if_slow_s}

    def serve_stale(self, counts: Counts) -> None:
        """One decision stands for those of all controllers, each of which has its share of the traffic."""
        for backend, name in enumerate(self._scenario.backends):
            if name in self._slow:
                local = replace(fleet := counts.traffic[name], stale=-(-fleet.stale // self._scenario.app_servers))
                share = self._slow[name].decide(name, counts, local)
                lookups.serve_stale(self.caches.rules, backend, share)

    def decide(self, counts: Counts, tally: Tally, now_s: float) -> None:
        scenario, caches = self._scenario, self.caches
        used, classes, counted = caches.used_bytes().tolist(), caches.classes_in_use().tolist(), tally.lookups.tolist()
        for server, policy in enumerate(self._policies):
            floors = self._raise_to_floors(server, classes[server])
            partitions = []
            for name, share in self.shares[server].items():
                column, members = self._columns[name], self._members[server][name]
                partitions.append(
                    PartitionState(
                        name,
                        share,
                        used_bytes=min(used[server][column], share),
                        min_bytes=floors[name],
                        blocking=sum(counts.blocking.get(member, 0) for member in members),
                        local=sum_traffic([traffic_of(counted[server][self._columns[member]]) for member in members]),
                        fleet=sum_traffic([counts.traffic.get(member) for member in members]),
                        may_share=name in self._may_share,
                    )
                )
            decision = policy.decide(
                Round(
                    partitions,
                    scenario.interval_s,
                    requests=counts.requests,
                    window_s=counts.window_s,
                    p50_ms=counts.p50_ms,
                    p99_ms=counts.p99_ms,
                    slo_ms=1000 * scenario.slo_s if scenario.tell_slo else None,
                    tax=scenario.tax,
                )
            )
            self._apply(server, decision)
        self._resize(now_s)

    def _raise_to_floors(self, server: int, classes: list[int]) -> dict[str, float]:
        """Returns the floors. One rises when memcached opens a new size class, and the other partitions pay for it."""
        shares = self.shares[server]
        if not self.caches.paged:
            return dict.fromkeys(shares, self._least_bytes)
        floors: dict[str, float] = {name: slabs.floor_bytes(classes[self._columns[name]]) for name in shares}
        if any(shares[name] < floor for name, floor in floors.items()):
            bounds = {name: (floor, math.inf) for name, floor in floors.items()}
            self.shares[server] = budget.spread(self._scenario.memory_bytes, shares, bounds)
        return floors

    def _apply(self, server: int, decision: Decision) -> None:
        shares = self.shares[server] = {name: decision.limits[name] for name in self.shares[server]}
        if decision.sharing:
            host, *guests = decision.sharing
            self.caches.share_server(server, [self._columns[name] for name in decision.sharing])
            for guest in guests:
                shares[host] += shares.pop(guest)
                self._members[server][host] += self._members[server].pop(guest)

    def _resize(self, now_s: float) -> None:
        bounds = dict.fromkeys(self.partitions, (self._least_bytes, math.inf))
        for server, shares in enumerate(self.shares):
            if self.caches.paged:
                before = dict(zip(self.partitions, self.limits_bytes[server].tolist(), strict=True))
                limits = budget.whole_pages(shares, before, slabs.PAGE_BYTES)
                self.limits_bytes[server] = [limits.get(name, 0) for name in self.partitions]
            elif isinstance(self._policies[server], Static) or self._scenario.store == "shm":
                self.limits_bytes[server] = list(shares.values())
            else:
                used = dict(zip(self.partitions, self.caches.used_bytes()[server].tolist(), strict=True))
                self.limits_bytes[server] = list(budget.lend_idle(shares, used, bounds).values())
        self.caches.resize(self.limits_bytes, now_s)
