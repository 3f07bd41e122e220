"""How fast a split may move toward the planner's target.

In one window a replica's share may grow by `merit * (SEED + recent share)`, where merit, from 0 to 1, is how much less
a call costs there than at the replicas that give the share up. So a cold replica is ramped up, at most doubling each
window; a clear gain is taken in a few windows; and a near tie moves so slowly that noise cannot swing the split.
A combination is a chain of such hops, so it is capped by the slowest of them.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from robinhood.routing._messages import Measurement, Route
from robinhood.routing._planning.planner import DOWN_S, Target

SEED = 0.1
MIN_MERIT = 0.1
# Relieving a replica that is full is worth doing even when the calls go somewhere slower.
RELIEF_MERIT = 0.6


def recent_shares(planned: Route | None, measurements: Sequence[Measurement]) -> dict[str, float]:
    """The split that a hop's routers have been using: the planned one, and what they spilled from stalled replicas."""
    rates: dict[str, float] = defaultdict(float)
    for measured in measurements:
        unspilled = max(0, measured.calls - sum(tally.writes + tally.spilled for tally in measured.tallies))
        for tally in measured.tallies:
            if planned is None:
                # A coordinator that has just started, or taken over, carries on from what it finds.
                calls: float = max(0, tally.sent - tally.writes)
            else:
                calls = tally.spilled + unspilled * planned.shares.get(tally.replica, 0.0)
            rates[tally.replica] += calls / measured.span_s
    if total := sum(rates.values()):
        return {name: rate / total for name, rate in rates.items()}
    return planned.shares if planned else {}


def damp(recent: Mapping[str, float], target: Target) -> dict[str, float]:
    """The next split. What went to a replica that is down or gone moves at once."""
    costs = target.costs_s
    kept = {name: recent.get(name, 0.0) if cost < DOWN_S else 0.0 for name, cost in costs.items()}
    freed = max(0.0, 1 - sum(kept.values()))
    shares = {name: share + freed * target.shares.get(name, 0.0) for name, share in kept.items()}
    gaps = {name: target.shares.get(name, 0.0) - share for name, share in shares.items()}
    excess = {name: -gap for name, gap in gaps.items() if gap < 0}
    if not excess:
        return shares
    total_excess = sum(excess.values())
    leaving_s = sum(costs[name] * share for name, share in excess.items()) / total_excess
    least_merit = MIN_MERIT if target.full.isdisjoint(excess) else RELIEF_MERIT
    moved = 0.0
    for name, gap in gaps.items():
        if gap > 0:
            merit = max(least_merit, 1 - costs[name] / leaving_s if leaving_s else 0.0)
            step = min(gap, merit * (SEED + shares[name]))
            shares[name] += step
            moved += step
    for name, share in excess.items():
        shares[name] = max(0.0, shares[name] - moved * share / total_excess)
    return shares
