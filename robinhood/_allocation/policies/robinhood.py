"""The paper's rule: tax every partition, and hand the pool out in proportion to the blocking counts."""

from robinhood._allocation.policies.base import Decision, Policy, Round
from robinhood._allocation.policies.tax import tax_and_grant


class RobinHood(Policy):
    def decide(self, state: Round) -> Decision:
        return tax_and_grant(state, {p.name: p.blocking for p in state.partitions}, "blocking count")
