"""Which memcached partitions should share one server, because their claims do not pay for one each.

A server wastes several pages however little it holds, and its floor keeps memory from the others. Partitions that move
lose their entries. So they move at most once, soon after a cold start, and only if memory is short.
"""

from collections.abc import Mapping

from robinhood._allocation.policies.base import Round
from robinhood._units import MB

# A claim earns a server from this size on.
_EARNING_BYTES = 12 * MB
# About what a server wastes, and the share of the budget that sharing has to save.
_WASTED_BYTES, _WORTH_SAVING = 6 * MB, 0.1
_LEAST_PARTITIONS = 3
# Claims are known well enough after so many rounds and requests. After the last round, the entries are worth more.
_FIRST_ROUND, _LAST_ROUND, _LEAST_REQUESTS = 12, 120, 5000


class Sharing:
    def __init__(self) -> None:
        self._rounds, self._requests = 0, 0.0
        self._is_short = self._has_chosen = False

    def observe(self, state: Round, requests: float) -> None:
        self._rounds, self._requests = self._rounds + 1, self._requests + requests
        self._is_short = self._is_short or any(p.unused_bytes < MB for p in state.partitions)

    @property
    def is_due(self) -> bool:
        is_time = _FIRST_ROUND <= self._rounds <= _LAST_ROUND and self._requests >= _LEAST_REQUESTS
        return is_time and self._is_short and not self._has_chosen

    def choose(self, state: Round, claims: Mapping[str, float]) -> tuple[str, ...]:
        """By each partition's share of the need. The one with the most hits comes first."""
        self._has_chosen = True
        budget_bytes = sum(p.limit_bytes for p in state.partitions)
        # One with no claim has had no loads, so it may hold values that cannot be loaded again.
        calm = [p for p in state.partitions if p.may_share and 0 < claims[p.name] * budget_bytes < _EARNING_BYTES]
        if len(calm) < _LEAST_PARTITIONS or (len(calm) - 1) * _WASTED_BYTES < _WORTH_SAVING * budget_bytes:
            return ()
        return tuple(p.name for p in sorted(calm, key=lambda p: -p.local.hits))
