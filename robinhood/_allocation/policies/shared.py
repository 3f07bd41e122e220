"""One cache for all backends, as most services run today (the paper's OneRF)."""

from robinhood._allocation.policies.base import Decision, Policy, Round, hold


class Shared(Policy):
    single_partition = True

    def decide(self, state: Round) -> Decision:
        return hold(state, "all backends share one partition")
