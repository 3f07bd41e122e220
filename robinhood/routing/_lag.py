"""Whether a replica has just become so slow that a call is better off at another. Plans take seconds to see that.

It *lags* while its last few calls, answered or still in flight, have all been slow. One quick answer ends that. A
replica that lags is tried with one call at a time, after a pause as long as the lag has lasted. Only calls that could
have gone elsewhere count, so a primary's slow writes do not drive its reads away.
"""

import math
from collections import deque

SLOW_TO_LAG = 3

_MAX_PAUSE_S = 2.0
_MAX_PENDING = 1024


class Lag:
    __slots__ = ("_paused_until_s", "_slow_calls", "_slow_since_s", "pending", "slow_s")

    def __init__(self) -> None:
        # A call that takes longer is slow.
        self.slow_s = math.inf
        # When the calls started that are in flight, and that no quick one has overtaken.
        self.pending: deque[float] = deque(maxlen=_MAX_PENDING)
        self._slow_calls = 0
        self._slow_since_s = self._paused_until_s = -math.inf

    def lags(self, now_s: float) -> bool:
        pending, wanted = self.pending, SLOW_TO_LAG - self._slow_calls
        if wanted > 0 and not (len(pending) >= wanted and now_s - pending[wanted - 1] > self.slow_s):
            return False
        # A call that never ends must not keep the replica from being tried.
        return now_s < self._paused_until_s or (bool(pending) and now_s < pending[-1] + _MAX_PAUSE_S)

    def answer(self, start_s: float, now_s: float) -> None:
        if not self.forget(start_s):
            return
        if now_s - start_s <= self.slow_s:
            self._slow_calls, self._paused_until_s = 0, -math.inf
            while self.pending and self.pending[0] <= start_s:
                self.pending.popleft()
            return
        self._slow_since_s = self._slow_since_s if self._slow_calls else now_s
        self._slow_calls += 1
        self._paused_until_s = now_s + min(now_s - self._slow_since_s, _MAX_PAUSE_S)

    def forget(self, start_s: float) -> bool:
        """Returns whether the call counted."""
        if start_s not in self.pending:
            return False
        self.pending.remove(start_s)
        return True
