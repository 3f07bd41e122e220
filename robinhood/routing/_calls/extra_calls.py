"""Extra calls are paid for by ordinary ones, so they can never add more than a set share to the load."""

import math
import random
from collections import deque
from collections.abc import Sequence

from robinhood.routing._planning.delay import MIN_SAMPLES
from robinhood.routing._replica import Record

PROBE_SHARE = 0.04
RANDOM_PROBE_SHARE = 0.05

# A probe that is a real call sent astray costs this many, which keeps such calls out of the 99th percentile.
_DIVERSION_COST = 8
# Trials of failed replicas go first, on credit.
_MAX_DEBT = 3
_UNUSED_SHARE = 0.05
# A replica has one probe out at a time, unless that one seems lost.
_LOST_PROBE_S = 10.0
_MAX_HEDGE_BURST = 10
_HEDGE_SAMPLES, _MIN_HEDGE_SAMPLES = 400, 20
# Aim a little under the budget, so that it is there when a replica slows.
_HEDGE_AIM = 0.8


class Prober:
    """Decides when a read-only call also serves to measure a replica that gets no traffic."""

    def __init__(self, rng: random.Random) -> None:
        self._rng = rng
        self.asked_s = -math.inf
        self._credit = 0.0

    def choose(self, records: Sequence[Record], now_s: float, diverted: bool) -> Record | None:
        """Called once for each read-only call. A probe is a copy of the call, or if `diverted` the call itself."""
        self.asked_s = now_s
        cost = _DIVERSION_COST if diverted else 1
        self._credit = min(self._credit + PROBE_SHARE, _DIVERSION_COST)
        for record in records:
            health = record.health
            if health.avoided and self._credit > 1 - _MAX_DEBT and health.trial_is_due(now_s, 2 if diverted else 1):
                health.start_trial(now_s)
                self._credit -= 1
                return record
        if self._credit < cost:
            return None
        # Credit that finds no use is spent all the same, or every later call would repeat the search.
        self._credit -= cost
        unused = [record for record in records if _wants_probe(record, now_s)]
        if not unused:
            return None
        if self._rng.random() < RANDOM_PROBE_SHARE:
            chosen = self._rng.choice(unused)
        else:
            # The better a path, the sooner it will be needed. One that is unknown could be the best.
            delays_ms = [1 + (record.stats.delay_ms or 0) for record in unused]
            (chosen,) = self._rng.choices(unused, [1 / delay_ms for delay_ms in delays_ms])
        chosen.probe_out_until_s = now_s + _LOST_PROBE_S
        return chosen


def _wants_probe(record: Record, now_s: float) -> bool:
    return (
        record.stats.share < _UNUSED_SHARE
        and record.tally.sent < MIN_SAMPLES
        and now_s >= record.probe_out_until_s
        and not record.health.avoided
    )


class Hedger:
    """Decides when a read is late enough to be sent again."""

    def __init__(self, share: float) -> None:
        self._share = share
        self._credit = 0.0
        self._late_s: float | None = None
        self.delays_s: deque[float] = deque(maxlen=_HEDGE_SAMPLES)

    def close_window(self) -> None:
        if len(self.delays_s) >= _MIN_HEDGE_SAMPLES:
            self._late_s = sorted(self.delays_s)[int((len(self.delays_s) - 1) * (1 - _HEDGE_AIM * self._share))]

    def wait_s(self) -> float | None:
        """Called once for each read-only call: how long to wait before hedging it, if that can be paid for."""
        self._credit = min(self._credit + self._share, _MAX_HEDGE_BURST)
        return self._late_s if self._credit >= 1 else None

    def spend(self) -> bool:
        if self._credit < 1:
            return False
        self._credit -= 1
        return True
