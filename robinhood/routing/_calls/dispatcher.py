"""One router's calls to one component: where each goes, and what came of it. Thread-safe, with no I/O and no clock.

A call goes where the split says, unless that replica has just failed, is stalled, lags or is being ramped up. Once a
window the measurements are summed up, kept for the coordinator, and planned on here too, in case no plan comes back.
"""

import dataclasses
import math
import random
import threading
from bisect import bisect
from collections import deque
from collections.abc import Collection
from itertools import accumulate

from msgspec.structs import replace

from robinhood._config.routing import RoutingConfig
from robinhood.routing._calls.extra_calls import Hedger, Prober
from robinhood.routing._health import Health
from robinhood.routing._messages import MAX_DELAY_S, Measurement, Route, lifetime_s
from robinhood.routing._planning.dealer import Dealer
from robinhood.routing._replica import Record, Replica, ReplicaStats

# A failure counts as a call that took this much longer, so that failing fast never looks good.
FAILURE_PENALTY_S = 1.0

# A call is overdue when it has taken this much longer than it should, here or at the best other replica.
_PATIENCE, _PATIENCE_S = 2.0, 0.02
# A call is slow past the usual time here or at the best other replica, whichever is more, and this share of the less.
_SLOW_MARGIN = 0.5
# With no probe to try a failed replica with for this long, an ordinary call takes the risk, after a longer wait.
_NO_READS_S, _CAUTION = 30.0, 4
# A read that has nowhere else to go may try a replica that is down after this share of the usual wait.
_LAST_RESORT = 0.02
_IDLE_WINDOWS = 120
_MAX_UNSENT = 4


class Dispatcher:
    def __init__(self, config: RoutingConfig, component: str, now_s: float, rng: random.Random) -> None:
        self.component, self.settings = component, config.components[component]
        self.hop = config.caller or "", config.site or "", component
        self.records = {
            name: Record(Replica(name, replica.site, replica.address), config.ramp_s)
            for name, replica in self.settings.replicas.items()
        }
        self._records = list(self.records.values())
        self._primary = self.records.get(self.settings.primary or "")
        self._window_s, self._rng = config.window_s, rng
        self._lock = threading.Lock()
        # Held while a session chooses, so that its parallel calls agree.
        self.session_lock = threading.Lock()
        self._dealer = Dealer()
        self._prober = Prober(rng)
        self._hedger = Hedger(self.settings.hedge) if self.settings.hedge else None
        self._unsent: deque[Measurement] = deque(maxlen=_MAX_UNSENT)
        self._opened_s, self._due_s = now_s, now_s + config.window_s
        self._calls = self._waits = 0
        self._waited_s = 0.0
        self._idle_windows = _IDLE_WINDOWS
        self._plan_ends_s = -math.inf
        self._bounds: list[float] = []
        home = [name for name, record in self.records.items() if record.replica.site == config.site]
        self._apply(Route(dict.fromkeys(home or self.records, 1.0)))

    def pick(self, now_s: float, read_only: bool, pinned: str | None = None, may_probe: bool = False) -> Record:
        """The replica for a new call. With `may_probe` a read now and then goes to one that needs measuring."""
        with self._lock:
            if now_s >= self._due_s:
                self._close_window(now_s)
            self._calls += 1
            if self._primary is not None and not read_only:
                record = self._primary
                record.tally.writes += 1
            elif pinned is not None:
                record = self.records[pinned]
            elif read_only and may_probe and (probed := self._prober.choose(self._records, now_s, diverted=True)):
                record = probed
                record.stats.probes += 1
                record.lag.pending.append(now_s)
            else:
                record = self._follow_split(now_s)
                record.lag.pending.append(now_s)
            record.stats.calls += 1
            return _send(record, now_s)

    def probe(self, now_s: float) -> Record | None:
        """The replica, if any, that should get a copy of a read."""
        with self._lock:
            record = self._prober.choose(self._records, now_s, diverted=False)
            if record is None:
                return None
            record.stats.probes += 1
            record.lag.pending.append(now_s)
            return _send(record, now_s)

    def retry(self, now_s: float, tried: Collection[Record]) -> Record | None:
        with self._lock:
            untried = [record for record in self._records if record not in tried]
            others = [record for record in untried if not record.health.down] or [
                record for record in untried if record.health.trial_is_due(now_s, _LAST_RESORT)
            ]
            if not others:
                return None
            record = self._next_best(others, now_s)
            if record.health.down:
                record.health.start_trial(now_s)
            record.stats.retries += 1
            return _send(record, now_s)

    def hedge_wait_s(self) -> float | None:
        if self._hedger is None:
            return None
        with self._lock:
            return self._hedger.wait_s()

    def hedge(self, now_s: float, tried: Collection[Record]) -> Record | None:
        with self._lock:
            others = [record for record in self._records if record not in tried and _has_room(record, now_s)]
            if not others or self._hedger is None or not self._hedger.spend():
                return None
            record = self._next_best(others, now_s)
            record.stats.hedges += 1
            return _send(record, now_s)

    def finish(self, record: Record, start_s: float, now_s: float, failed: bool, waited: bool = True) -> None:
        """Count an attempt that the replica answered or failed."""
        delay_s = min(now_s - start_s, MAX_DELAY_S)
        with self._lock:
            if waited:
                self._waits += 1
                self._waited_s += delay_s
            if failed:
                record.health.fail(start_s, now_s)
                record.lag.forget(start_s)
                record.stats.failures += 1
                delay_s += FAILURE_PENALTY_S
            else:
                record.health.succeed(start_s, now_s)
                record.lag.answer(start_s, now_s)
                if waited and self._hedger is not None:
                    self._hedger.delays_s.append(delay_s)
            record.probe_out_until_s = -math.inf
            tally = record.tally
            tally.finished += 1
            tally.total_s += delay_s
            tally.squares_s2 += delay_s * delay_s

    def withdraw(self, record: Record, start_s: float, now_s: float, cancelled: bool) -> None:
        """End an attempt that is neither an answer nor a failure, and so measures nothing."""
        with self._lock:
            record.health.withdraw(start_s, now_s, cancelled)
            record.lag.forget(start_s)
            record.probe_out_until_s = -math.inf

    def measurements(self, now_s: float) -> list[Measurement]:
        """What the coordinator has not been told yet."""
        with self._lock:
            if now_s >= self._due_s:
                self._close_window(now_s)
            unsent = list(self._unsent)
            self._unsent.clear()
            return unsent

    def follow(self, route: Route, now_s: float) -> None:
        """Take the coordinator's plan, as far as it names replicas that are configured here."""
        if any(route.shares.get(name) for name in self.records):
            with self._lock:
                self._plan_ends_s = now_s + lifetime_s(self._window_s)
                self._apply(route)

    def stats(self) -> dict[str, ReplicaStats]:
        with self._lock:
            return {
                name: dataclasses.replace(record.stats, up=not record.health.avoided)
                for name, record in self.records.items()
            }

    def _follow_split(self, now_s: float) -> Record:
        if now_s - self._prober.asked_s > _NO_READS_S:
            for record in self._records:
                if record.health.avoided and record.health.trial_is_due(now_s, _CAUTION):
                    record.health.start_trial(now_s)
                    return record
        planned = self._records[bisect(self._bounds, self._rng.random())]
        health = planned.health
        if not self._admits(health, now_s):
            others = [record for record in self._records if record is not planned and not record.health.avoided]
            if others:
                return self._next_best(others, now_s)
            # With every replica avoided, one that has failed once is a better bet than one that is down.
            return next((record for record in (planned, *self._records) if not record.health.down), planned)
        if health.stalled(now_s):
            others = self._records
        elif planned.lag.lags(now_s):
            others = [each for each in self._records if each.cost_s <= planned.lag.slow_s and not each.lag.lags(now_s)]
            others = [each for each in others if self._admits(each.health, now_s)]
        else:
            return planned
        if not (others := [record for record in others if _has_room(record, now_s)]):
            return planned
        record = self._next_best(others, now_s)
        record.tally.spilled += 1
        return record

    def _admits(self, health: Health, now_s: float) -> bool:
        return not health.avoided and (now_s >= health.ramp_end_s or self._rng.random() < health.admitted_share(now_s))

    def _next_best(self, records: list[Record], now_s: float) -> Record:
        """A draw that favours the quick, not simply the quickest, or every router would rush to the same replica."""
        roomy = [record for record in records if _has_room(record, now_s)]
        slow_s = min((record.lag.slow_s for record in roomy if record.lag.lags(now_s)), default=math.inf)
        choices = (
            [record for record in roomy if record.cost_s <= slow_s and not record.lag.lags(now_s)]
            or roomy
            or [record for record in records if not record.health.avoided]
            or records
        )
        if len(choices) == 1:
            return choices[0]
        local = [record for record in choices if record.replica.site == self.hop[1]]
        choices = local or choices
        weights = [(_PATIENCE_S + record.cost_s) ** -2 for record in choices]
        return self._rng.choices(choices, weights)[0]

    def _apply(self, route: Route) -> None:
        shares = [route.shares.get(name, 0.0) for name in self.records]
        total = sum(shares)
        for record, share in zip(self._records, shares, strict=True):
            record.stats.share = share / total
            record.full = record.replica.name in route.full
        self._bounds = [bound / total for bound in accumulate(shares[:-1])]

    def _close_window(self, now_s: float) -> None:
        for record in self._records:
            record.health.check_for_hang(now_s)
        tallies = [record.take_tally() for record in self._records]
        span_s = max(now_s - self._opened_s, self._window_s / 2)
        measured = Measurement(*self.hop, span_s, tallies, self._calls, self._waits, self._waited_s)
        self._idle_windows = 0 if self._calls else self._idle_windows + 1
        # Windows keep their beat when they are closed a little late.
        self._opened_s, self._due_s = now_s, max(self._due_s + self._window_s, now_s + self._window_s / 2)
        self._calls, self._waits, self._waited_s = 0, 0, 0.0
        if self._idle_windows < _IDLE_WINDOWS:
            self._unsent.append(measured)
            self._plan(measured, now_s)
            if self._hedger is not None:
                self._hedger.close_window()

    def _plan(self, measured: Measurement, now_s: float) -> None:
        _, site, component = self.hop
        # Seen from here alone there is no graph, even if this component calls its own kind.
        alone = replace(measured, caller="")
        # Whichever plan is in force, this router's own damping starts from it.
        self._dealer.routes = {alone.hop: Route({name: record.stats.share for name, record in self.records.items()})}
        self._dealer.update([alone], [alone])
        if now_s >= self._plan_ends_s:
            self._apply(self._dealer.routes[alone.hop])
        for name, record in self.records.items():
            delay_s = self._dealer.delay_s(site, component, name)
            record.stats.delay_ms = None if delay_s is None else 1000 * delay_s
            record.cost_s = self._dealer.cost_s(site, component, name)
        for record in self._records:
            if record.stats.delay_ms is not None:
                elsewhere_s = min((other.cost_s for other in self._records if other is not record), default=0.0)
                record.health.patience_s = _PATIENCE * max(record.cost_s, elsewhere_s) + _PATIENCE_S
                record.health.late_s = _PATIENCE * record.cost_s + _PATIENCE_S
                record.lag.slow_s = max(record.cost_s, elsewhere_s) + _SLOW_MARGIN * min(record.cost_s, elsewhere_s)


def _send(record: Record, now_s: float) -> Record:
    record.tally.sent += 1
    record.health.pending.append(now_s)
    return record


def _has_room(record: Record, now_s: float) -> bool:
    return not (record.full or record.health.avoided or record.health.stalled(now_s))
