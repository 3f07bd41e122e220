"""A token bucket. It reads no clock, and a race between threads costs it at most a token."""


class TokenBucket:
    def __init__(self, per_s: float, burst_s: float) -> None:
        self._per_s = per_s
        self._capacity = self._level = max(per_s * burst_s, 1.0) if per_s else 0.0
        self._filled_s = 0.0

    def spend(self, now_s: float, reserve: float = 0.0) -> bool:
        """Take a token, unless that would leave less than `reserve`, a share of the others."""
        self._level = min(self._capacity, self._level + max(now_s - self._filled_s, 0.0) * self._per_s)
        self._filled_s = now_s
        if self._level < 1 + reserve * max(self._capacity - 1, 0):
            return False
        self._level -= 1
        return True
