"""Whether a replica can be sent a call right now, by what one router has just seen. Plans are too slow for this.

A replica is *avoided* from its first failure. If a trial shows that to have been a blip, it takes several failures in a
row for a while. After that many it is *down*: trials get rarer, the planner is told, and when a trial succeeds its
share is ramped up. A replica is *stalled* while several calls are overdue that no later call has overtaken, so one long
call among short ones means nothing. A stalled replica that finishes nothing at all is down too.

A cancelled call shows only that the answer took longer than its caller waited, so it counts only if it was *late* by
then: well past this replica's usual delay. Several that were overdue as well stall the replica for a while. Nobody is
listening for their answers, so the silence that follows proves nothing: the replica is down only if it has still
answered nothing when a call that was sent after that while is cancelled late too.
"""

import math
from collections import deque

FAILURES_TO_DOWN = 3
OVERDUE_TO_STALL = 3

_LENIENT_S = 30.0
_FIRST_TRIAL_S, _LAST_TRIAL_S = 0.25, 4.0
_RAMP_START = 0.1
_HUNG_PATIENCES, _MIN_HUNG_S = 4, 1.0
_MAX_PENDING = 1024


class Health:
    __slots__ = (
        "_avoided_s",
        "_backoff_s",
        "_doubted_until_s",
        "_failures",
        "_finished_s",
        "_given_up",
        "_given_up_overdue",
        "_lenient_until_s",
        "_ramp_s",
        "_tried_s",
        "_was_stalled",
        "avoided",
        "late_s",
        "patience_s",
        "pending",
        "ramp_end_s",
    )

    def __init__(self, ramp_s: float, patience_s: float) -> None:
        self.avoided = False
        # A call is late after this long, and overdue once it would also have been late at the best other replica.
        self.late_s = self.patience_s = patience_s
        # When the calls started that are still out and have not been overtaken.
        self.pending: deque[float] = deque(maxlen=_MAX_PENDING)
        self.ramp_end_s = -math.inf
        self._ramp_s = ramp_s
        self._failures = 0
        # The late calls that were cancelled since the replica last finished one.
        self._given_up = self._given_up_overdue = 0
        self._doubted_until_s = -math.inf
        self._was_stalled = False
        self._backoff_s = _FIRST_TRIAL_S
        self._avoided_s = self._tried_s = self._finished_s = self._lenient_until_s = -math.inf

    @property
    def down(self) -> bool:
        return self._failures >= FAILURES_TO_DOWN

    def stalled(self, now_s: float) -> bool:
        return self._backed_up(now_s) or (self._given_up_overdue >= OVERDUE_TO_STALL and now_s < self._doubted_until_s)

    def admitted_share(self, now_s: float) -> float:
        """The part of its planned share that the replica should get."""
        if self.avoided:
            return 0.0
        if now_s >= self.ramp_end_s:
            return 1.0
        return max(_RAMP_START, 1 - (self.ramp_end_s - now_s) / self._ramp_s)

    def trial_is_due(self, now_s: float, caution: float) -> bool:
        """`caution` stretches the wait for a trial that somebody would be hurt by."""
        return self.avoided and now_s >= self._tried_s + caution * self._backoff_s

    def start_trial(self, now_s: float) -> None:
        self._tried_s = now_s
        self._backoff_s = min(2 * self._backoff_s, _LAST_TRIAL_S)

    def succeed(self, start_s: float, now_s: float) -> None:
        self._finish(start_s, now_s)
        if self.avoided:
            if start_s < self._avoided_s:
                return
            if self.down:
                self.ramp_end_s = now_s + self._ramp_s
            self.avoided = False
        self._failures = 0

    def fail(self, start_s: float, now_s: float) -> None:
        self._finish(start_s, now_s)
        self._failures += 1
        if self.down or now_s >= self._lenient_until_s:
            self._avoid(now_s)
        self._lenient_until_s = now_s + _LENIENT_S

    def withdraw(self, start_s: float, now_s: float, cancelled: bool) -> None:
        """Stop waiting for a call that has no outcome. Unless it was `cancelled`, it may never have left."""
        if start_s not in self.pending:
            return
        self.pending.remove(start_s)
        if not cancelled or now_s - start_s <= self.late_s:
            return
        if not self._given_up:
            self._doubted_until_s = now_s + self._hung_s
        self._given_up += 1
        self._given_up_overdue += now_s - start_s > self.patience_s
        if self._given_up >= OVERDUE_TO_STALL and start_s >= self._doubted_until_s:
            self._hang(now_s)

    def check_for_hang(self, now_s: float) -> None:
        """Called once a window. The first sight of a stall is not enough: this process may be the one that paused."""
        stalled_before, self._was_stalled = self._was_stalled, self._backed_up(now_s)
        if not (stalled_before and self._was_stalled):
            return
        if now_s - max(self._finished_s, self.pending[OVERDUE_TO_STALL - 1]) > self._hung_s:
            self._hang(now_s)

    @property
    def _hung_s(self) -> float:
        return max(_MIN_HUNG_S, _HUNG_PATIENCES * self.patience_s)

    def _backed_up(self, now_s: float) -> bool:
        pending = self.pending
        return len(pending) >= OVERDUE_TO_STALL and now_s - pending[OVERDUE_TO_STALL - 1] > self.patience_s

    def _hang(self, now_s: float) -> None:
        self._failures = FAILURES_TO_DOWN
        self.pending.clear()
        self._avoid(now_s)

    def _finish(self, start_s: float, now_s: float) -> None:
        self._finished_s, self._given_up, self._given_up_overdue = now_s, 0, 0
        pending = self.pending
        while pending and pending[0] <= start_s:
            pending.popleft()

    def _avoid(self, now_s: float) -> None:
        if not self.avoided:
            self.avoided = True
            self._avoided_s = self._tried_s = now_s
            # A replica that fails again on its way back has not earned a quick trial.
            if now_s >= self.ramp_end_s:
                self._backoff_s = _FIRST_TRIAL_S
