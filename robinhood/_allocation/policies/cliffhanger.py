"""The best total hit ratio (the paper's Cliffhanger++): memory goes where a little more would have served most hits."""

from robinhood._allocation.policies.base import Decision, Policy, Round
from robinhood._allocation.policies.tax import tax_and_grant


class Cliffhanger(Policy):
    needs_shadow_hits = True

    def decide(self, state: Round) -> Decision:
        return tax_and_grant(state, {p.name: p.fleet.shadow_hits for p in state.partitions}, "shadow hits")
