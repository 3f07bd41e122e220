"""Equal hit ratios (the paper's FAIR++): memory goes to the backends below the mean.

As in the authors' controller, such a backend's weight is the mean over its own hit ratio. One without a single hit has
no weight, because it is probably not cacheable.
"""

from statistics import fmean

from robinhood._allocation.policies.base import Decision, Policy, Round
from robinhood._allocation.policies.tax import tax_and_grant


class Fair(Policy):
    def decide(self, state: Round) -> Decision:
        ratios = {p.name: ratio for p in state.partitions if (ratio := p.fleet.hit_ratio)}
        mean = fmean(ratios.values() or [0])
        weights = {name: mean / ratio for name, ratio in ratios.items() if ratio < mean}
        return tax_and_grant(state, weights, "shortfall in hit ratio")
