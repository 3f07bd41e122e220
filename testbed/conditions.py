"""A scenario as its results see it, whether they are simulated or live."""

from loadgen.capacity import Capacity
from loadgen.scenario import Scenario
from testbed.results import Scoring, Spike


def scoring_of(scenario: Scenario, seed: int) -> Scoring:
    return Scoring(
        slo_ms=1000 * scenario.slo_s,
        duration_s=scenario.duration_s,
        warmup_s=scenario.warmup_s,
        window_s=scenario.window_s,
        step_s=scenario.interval_s,
        spikes=tuple(Spike(*span) for span in Capacity(scenario, seed).degraded()),
    )
