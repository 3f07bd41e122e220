"""All that the server knows about one application. Times are the server's own, and are passed in."""

import math
import time
from collections import deque
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import msgspec
import numpy as np

from rbc_server.checks import OverLimitError
from rbc_server.decisions import DecisionLog
from rbc_server.dominance import dominant_sender
from rbc_server.ring import Ring, Window
from rbc_server.routes import Routes
from rbc_server.sampling import Sampling, choose_sampling, thin
from rbc_server.senders import Sender, Senders, Terms
from rbc_server.slow_requests import SlowRequests
from rbc_server.traffic import Figures, TrafficWindow
from robinhood._allocation import counting
from robinhood._config.names import MAX_BACKENDS
from robinhood._rpc import rbc_pb2 as pb
from robinhood._rpc.encoding import decode_status, encode_counts
from robinhood._wire.reports import NOBODY, Counts, Traffic, merge_traffic

# Twice what one sender may name, so that no one sender can use them all up.
MAX_APP_BACKENDS = 2 * MAX_BACKENDS

# A count is reused for this many times as long as it took to make, but for no more than a fifth of the interval.
_REUSE_FACTOR, _MAX_REUSE_INTERVALS = 25, 0.2
_HISTORY_POINTS, _HISTORY_BACKENDS = 900, 8


class FleetCount:
    """One count of an application."""

    def __init__(self, everyone: Counts, set_apart: int | None = None, others: Counts | None = None) -> None:
        self.everyone = everyone
        # The number of a dominant sender, if there is one, and the counts without it.
        self.set_apart = set_apart
        self.others = others or everyone

    def message_for(self, sender: Sender) -> pb.Counts:
        return encode_counts(self.everyone) if sender.number == self.set_apart else self._others_message

    @cached_property
    def _others_message(self) -> pb.Counts:
        return encode_counts(self.others)


class Moment(NamedTuple):
    at_s: float
    p50_ms: float
    p99_ms: float
    shares: dict[str, float]


class Application:
    def __init__(self, first: pb.Sender, max_rate: float, now_s: float) -> None:
        self.name = first.app
        self.terms = Terms.of(first)
        self.heard_s = now_s
        self.senders = Senders()
        self.sampling = Sampling()
        self.slow_requests = SlowRequests()
        self.decisions = DecisionLog()
        self.routes = Routes()
        self.history: deque[Moment] = deque(maxlen=_HISTORY_POINTS)
        self.reports_received = 0
        self.reports_dropped = 0
        self._max_rate = max_rate
        self._rows: dict[str, int] = {}
        self._ring = Ring()
        self._traffic, self._traffic_apart = TrafficWindow(), TrafficWindow()
        self._tally, self._tally_until_s = FleetCount(Counts()), -math.inf
        self._random = np.random.default_rng()

    def heard(self, message: pb.Sender, now_s: float) -> Sender:
        self.heard_s = now_s
        return self.senders.heard(message, now_s)

    def report(self, sender: Sender, batch: pb.Batch, figures: Figures, now_s: float) -> None:
        """Store a batch that has been checked."""
        self._learn_backends(sender, [*batch.backends, *figures.backends])
        words = np.frombuffer(batch.reports, "<u8").astype(np.uint64)
        self.reports_received += len(words)
        self.reports_dropped += batch.dropped
        sender.offered(len(words) << batch.sample_shift, now_s)
        # A sender's claim to have sampled never adds to its weight: it only spares its reports a second thinning.
        words = thin(words, self.sampling.shift_of(sender.number) - batch.sample_shift, self._random)
        quarters = words.view(np.uint16).reshape(-1, 4)
        backend_ids = np.array([NOBODY, *(self._rows[backend] + 1 for backend in batch.backends)], np.uint16)
        quarters[:, 0], quarters[:, 1] = sender.number, backend_ids[quarters[:, 1]]
        self._ring.append(words, self.sampling.shift, now_s)
        traffic = self._traffic_apart if sender.number == self._tally.set_apart else self._traffic
        traffic.add(figures, [self._rows[backend] for backend in figures.backends], self.terms.interval_s, now_s)
        self.slow_requests.add(sender.server_id, batch.timelines)
        self.routes.add(batch.routing, now_s)

    def publish(self, sender: Sender, message: pb.Status, now_s: float) -> None:
        status = decode_status(message)
        self.decisions.add(sender.server_id, status, sender.status, message.observing, self.terms.interval_s, now_s)
        sender.status, sender.policy, sender.observing = status, message.policy, message.observing

    def review(self, now_s: float) -> None:
        """Catch up with who is sending, how much, and on what terms. Called a few times a second."""
        self.senders.forget_silent(now_s)
        self.terms = self.senders.majority_terms() or self.terms
        self.sampling = choose_sampling(self.senders.rates(now_s), self._max_rate)

    def record_history(self, now_s: float) -> None:
        tally = self.tally(now_s)
        if tally.everyone.requests and self.senders:
            top = sorted(tally.others.shares.items(), key=lambda item: item[1], reverse=True)[:_HISTORY_BACKENDS]
            self.history.append(Moment(now_s, tally.everyone.p50_ms, tally.everyone.p99_ms, dict(top)))

    def tally(self, now_s: float) -> FleetCount:
        if now_s >= self._tally_until_s:
            started_s = time.thread_time()
            self._tally = self._count(now_s)
            cost_s = time.thread_time() - started_s
            self._tally_until_s = now_s + min(_REUSE_FACTOR * cost_s, _MAX_REUSE_INTERVALS * self.terms.interval_s)
        return self._tally

    def _count(self, now_s: float) -> FleetCount:
        interval_s, backends = self.terms.interval_s, list(self._rows)
        traffic = self._traffic.total(backends, interval_s, now_s)
        all_traffic = merge_traffic([traffic, self._traffic_apart.total(backends, interval_s, now_s)])
        window = self._ring.window(interval_s, now_s)
        everyone = self._counts(window, backends, all_traffic)
        dominant = dominant_sender(window.words, self.terms.band, self.senders.rates(now_s))
        if dominant is not None:
            window = self._ring.window(interval_s, now_s, without_sender=dominant)
            if len(window.words) >= counting.MIN_REPORTS:
                return FleetCount(everyone, dominant, self._counts(window, backends, traffic))
        return FleetCount(everyone)

    def _counts(self, window: Window, backends: Sequence[str], traffic: dict[str, Traffic]) -> Counts:
        window.order(self.terms.band)
        counts = counting.count(window.words.data, backends, self.terms.band, window.span_s, traffic)
        blocking = {backend: blocked << window.sample_shift for backend, blocked in counts.blocking.items()}
        return msgspec.structs.replace(counts, requests=counts.requests << window.sample_shift, blocking=blocking)

    def _learn_backends(self, sender: Sender, names: Sequence[str]) -> None:
        new = dict.fromkeys(name for name in names if name not in self._rows)
        if sender.backends_named + len(new) > MAX_BACKENDS or len(self._rows) + len(new) > MAX_APP_BACKENDS:
            raise OverLimitError(
                f"too many backends: a controller may name {MAX_BACKENDS:,}, and an application {MAX_APP_BACKENDS:,}"
            )
        sender.backends_named += len(new)
        for name in new:
            self._rows[name] = len(self._rows)
