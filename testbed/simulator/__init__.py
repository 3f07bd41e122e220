"""A simulator of app servers, their caches and their backends. `loadgen.scenario` describes the model."""

from collections.abc import Callable, Sequence

from loadgen.stream import Workload
from testbed.results import Run
from testbed.simulator.batches import batches_of
from testbed.simulator.simulation import Simulation


def simulate(workload: Workload, policy: str, seed: int) -> Run:
    return compare(workload, [policy], seed)[0][0]


def compare(
    workload: Workload, policies: Sequence[str], seed: int, on_progress: Callable[[float], None] | None = None
) -> tuple[list[Run], int]:
    """Each policy's run, and the queries in a run. The policies go side by side, so the workload is only made once."""
    simulations = [Simulation(workload.scenario, policy, seed) for policy in policies]
    queries = 0
    for batches in batches_of(workload, seed):
        queries += batches.queries_with_repeats
        for simulation in simulations:
            simulation.feed(batches)
        if on_progress:
            on_progress(batches.arrival_s[-1] / workload.scenario.duration_s)
    return [simulation.finish() for simulation in simulations], queries


def static_sizes(workload: Workload, seed: int) -> dict[str, int]:
    """The sizes at which `static` freezes the partitions, as a mean over the app servers."""
    scenario = workload.scenario
    if not scenario.static_training:
        return scenario.start_bytes()
    simulation = Simulation(scenario, "static", seed)
    for batches in batches_of(workload, seed):
        simulation.feed(batches)
        if batches.arrival_s[-1] > scenario.static_training * scenario.duration_s:
            break
    shares = simulation.controllers.shares
    return {name: int(sum(server[name] for server in shares) / len(shares)) for name in scenario.backends}
