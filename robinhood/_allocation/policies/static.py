"""A partition of a fixed size for each backend (the paper's TAO++)."""

from robinhood._allocation.policies.base import Decision, Policy, Round, hold


class Static(Policy):
    def decide(self, state: Round) -> Decision:
        return hold(state, "sizes are fixed")
