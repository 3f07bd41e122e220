"""One policy's run through a workload: caches and queues, and a round of control after every interval."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from loadgen.scenario import Scenario
from robinhood._allocation.policies import POLICIES
from robinhood._wire.reports import Counts
from testbed.conditions import scoring_of
from testbed.results import Run, Trends, score
from testbed.simulator.batches import BATCH, QUERY, Batches, carry_over
from testbed.simulator.control import Controllers, Counter, check_runnable
from testbed.simulator.queues import new_queues, run_stages
from testbed.simulator.tally import COLUMNS, HITS, LOADED, MISSES, STALE, histograms, new_tally, settle

# Longer runs record a point only every few rounds.
_MAX_TREND_POINTS = 360


class Simulation:
    def __init__(self, scenario: Scenario, policy: str, seed: int) -> None:
        check_runnable(scenario, policy)
        self._scenario, self._policy, self._seed = scenario, policy, seed
        self._decides_until_s = 0.0 if POLICIES[policy].single_partition else scenario.duration_s
        if policy == "static":
            self._decides_until_s = scenario.static_training * scenario.duration_s
        deciding = "robinhood" if policy == "static" and scenario.static_training else policy
        self.controllers = Controllers(scenario, POLICIES[deciding])
        self._queues, self._tally, self._counter = new_queues(scenario), new_tally(scenario), Counter(scenario)
        self._unfinished, self._queries = np.empty(0, BATCH), np.empty(0, QUERY)
        self._record = _Record(scenario)
        self._rounds = 0

    def feed(self, batches: Batches) -> None:
        """Run up to the last arrival of these requests."""
        first, self._queries = 0, carry_over(self._unfinished, self._queries, batches.queries)
        while first < len(batches.arrival_s):
            round_s = (self._rounds + 1) * self._scenario.interval_s
            last = int(batches.arrival_s.searchsorted(round_s))
            earlier = len(self._unfinished)
            arrived = batches.records[batches.first_record[first] : batches.first_record[last]]
            # NumPy joins bytes many times faster than records.
            records = np.concatenate([self._unfinished.view(np.uint8), arrived.view(np.uint8)]).view(BATCH)
            self.controllers.caches.prepare(records, records[earlier:], self._queries)
            if last < len(batches.arrival_s):
                self._advance(records, round_s)
                self._run_round(round_s)
            else:
                self._advance(records, float(batches.arrival_s[-1]))
            first = last

    def finish(self) -> Run:
        self.controllers.caches.prepare(self._unfinished, self._unfinished[:0], self._queries)
        self._advance(self._unfinished, math.inf)
        self._record.add_lookups(self._scenario.duration_s, self._tally.lookups)
        run = score(self._policy, histograms(self._tally), scoring_of(self._scenario, self._seed), self._record.trends)
        run.seed = self._seed
        self._record.complete(run)
        return run

    def _advance(self, records: NDArray[Any], until_s: float) -> None:
        caches = self.controllers.caches
        run_stages(self._queues, caches.store, caches.central, caches.rules, records, self._queries, until_s)
        reports, self._unfinished = settle(self._tally, records, until_s)
        self._counter.add(self._rounds * self._scenario.interval_s, reports)

    def _run_round(self, now_s: float) -> None:
        counts = self._counter.counts(now_s, self._tally)
        before = self.controllers.limits_bytes.copy()
        self.controllers.caches.maintain(now_s)
        self.controllers.serve_stale(counts)
        if now_s <= self._decides_until_s:
            self.controllers.decide(counts, self._tally, now_s)
        else:
            self.controllers.caches.resize(before, now_s)
        self._rounds += 1
        self._record.add_lookups(now_s, self._tally.lookups)
        self._record.add_round(self._rounds, counts, before, self.controllers)
        self._tally.lookups[:] = 0
        self._tally.loads[:] = 0


class _Record:
    """What a run reports besides its latencies."""

    def __init__(self, scenario: Scenario) -> None:
        self.trends = Trends()
        self._scenario, self._names = scenario, scenario.counted_names()
        self._stride = math.ceil(scenario.duration_s / scenario.interval_s / _MAX_TREND_POINTS)
        # By backend: after the warm-up, and since the last point of the trends.
        self._scored = np.zeros((len(self._names), COLUMNS), np.int64)
        self._recent = np.zeros_like(self._scored)
        self._moved_bytes = 0

    def add_lookups(self, now_s: float, lookups: NDArray[np.int64]) -> None:
        self._recent += lookups.sum(axis=0)
        if now_s > self._scenario.warmup_s:
            self._scored += lookups.sum(axis=0)

    def add_round(self, number: int, counts: Counts, before: NDArray[np.int64], controllers: Controllers) -> None:
        now_s = number * self._scenario.interval_s
        if now_s > self._scenario.warmup_s:
            self._moved_bytes += int(np.maximum(controllers.limits_bytes - before, 0).sum())
        if number % self._stride:
            return
        if shares := counts.shares:
            self.trends.rbc_shares.add(now_s, dict.fromkeys(self._names, 0.0) | shares)
        limits = controllers.limits_bytes.mean(axis=0).round().tolist()
        self.trends.limit_bytes.add(now_s, dict(zip(controllers.partitions, limits, strict=True)))
        self.trends.hit_ratios.add(now_s, self._hit_ratios(self._recent))
        self._recent[:] = 0

    def complete(self, run: Run) -> None:
        run.moved_bytes = self._moved_bytes // self._scenario.app_servers
        run.hit_ratios = self._hit_ratios(self._scored)
        totals = self._scored[: len(self._scenario.backends)].sum(axis=0)
        columns = {"hits": HITS, "misses": MISSES, "stale_hits": STALE, "loaded_keys": LOADED}
        run.figures = {name: int(totals[column]) for name, column in columns.items()}

    def _hit_ratios(self, lookups: NDArray[np.int64]) -> dict[str, float]:
        counts = zip(self._names, lookups[:, HITS].tolist(), lookups[:, MISSES].tolist(), strict=True)
        return {name: round(hits / (hits + misses), 4) for name, hits, misses in counts if hits + misses}
