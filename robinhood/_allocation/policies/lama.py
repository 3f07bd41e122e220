"""Equal P99 query latency (the paper's LAMA++): memory goes to the slow backends, however few requests they hold up.

As in the authors' controller, a backend above nine tenths of the mean has its P99 as its weight.
"""

from statistics import fmean

from robinhood._allocation.policies.base import Decision, Policy, Round
from robinhood._allocation.policies.tax import tax_and_grant
from robinhood._wire.reports import Traffic

_SLOW_SHARE_OF_MEAN = 0.9
_TAIL = 0.01


class Lama(Policy):
    def decide(self, state: Round) -> Decision:
        p99s_ms = {p.name: _query_p99_ms(p.fleet) for p in state.partitions}
        slow_ms = _SLOW_SHARE_OF_MEAN * fmean(p99s_ms.values() or [0])
        return tax_and_grant(state, {name: ms for name, ms in p99s_ms.items() if ms > slow_ms}, "slow query latency")


def _query_p99_ms(traffic: Traffic) -> float:
    """Hits count as instant, so the slowest hundredth of the queries is a larger share of the loads."""
    miss_ratio = 1 - (traffic.hit_ratio or 0)
    return traffic.load_ms(100 * (1 - _TAIL / miss_ratio)) if miss_ratio > _TAIL else 0.0
