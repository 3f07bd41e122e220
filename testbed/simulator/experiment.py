"""A simulated experiment: several policies on several seeds, as one result."""

from collections.abc import Sequence
from pathlib import Path

from loadgen.replay import Replay
from loadgen.stream import Workload
from robinhood._units import format_size
from testbed.conditions import scoring_of
from testbed.reports.terminal import progress
from testbed.results import Result
from testbed.simulator.control import check_runnable
from testbed.simulator.parallel import run_jobs, split


def run_experiment(workload: Workload, policies: Sequence[str], seeds: Sequence[int]) -> Result:
    scenario = workload.scenario
    for policy in policies:
        check_runnable(scenario, policy)
    result = outline(workload, seeds[0])
    with progress(f"Simulating {scenario.name}") as update:
        for runs, queries in run_jobs(split(workload, policies, seeds), lambda share: update(share, "")):
            result.runs += runs
            result.queries = result.queries or queries
    result.runs.sort(key=lambda run: policies.index(run.policy))
    return result


def outline(workload: Workload, seed: int) -> Result:
    """The result before its runs."""
    scenario = workload.scenario
    store = {"memory": f"the embedded store, with {scenario.eviction},", "shm": "shared memory"}.get(
        scenario.store, scenario.store
    )
    result = Result(
        scenario=scenario.name,
        source="simulator",
        description=scenario.description,
        store=scenario.store,
        central=scenario.central,
        scoring=scoring_of(scenario, seed),
        setup={
            "Load": f"{scenario.rate_per_s:,.6g} requests a second for {scenario.duration_s:,.6g} s",
            "App servers": f"{scenario.app_servers}, with {format_size(scenario.memory_bytes)} of {store} each",
            "Backends": str(len(scenario.backends)),
            "Control": f"a round every {scenario.interval_s:.3g} s; the paper's tax is {100 * scenario.tax:g}% a round",
        },
    )
    if central := scenario.central:
        size = format_size(central.memory_bytes)
        result.setup["Central cache"] = f"{size} with LRU, and a round trip of {1000 * central.latency_s:g} ms"
    if isinstance(workload, Replay):
        result.description = f"A trace, with the queues and spikes of {scenario.name}"
        result.setup["Trace"] = f"{Path(workload.path).name}: {workload.requests_in_file:,} requests"
        result.setup["Places"] = ", ".join(f"{name} as {place}" for name, place in workload.places.items())
        result.notes.append(workload.memory_note())
    return result
