"""An experiment: the same workload under each policy and router in turn, every time on fresh processes."""

import itertools
from collections.abc import Sequence
from pathlib import Path

from msgspec import Struct
from msgspec.structs import replace

from loadgen.replay import Replay
from loadgen.scaling import changed, with_memory
from loadgen.scenario import Scenario
from loadgen.stream import Workload
from loadgen.trace import write_trace
from loadgen.workload import Generated
from robinhood._errors import ConfigError
from robinhood._units import MB, format_size
from testbed.conditions import scoring_of
from testbed.live.deployment import Deploy, Trial
from testbed.live.files import scenario_toml
from testbed.live.runner import run_trial
from testbed.reports.terminal import progress, say
from testbed.results import Result, save_result

# Every request's sample is kept in memory.
MAX_REQUESTS = 20_000_000

# With a trace, the default budget leaves each backend this much: memcached's floor, and as much again to move.
_TRACE_FLOOR_BYTES = {"memcached": 16 * MB, "redis": 16 * MB, "memory": 64 * 1024, "shm": MB}
_PAPER_INTERVAL_S = 5.0


class Experiment(Struct, frozen=True, kw_only=True):
    workload: Workload
    store: str
    policies: Sequence[str]
    routers: Sequence[str | None] = (None,)
    seed: int = 1

    @property
    def scenario(self) -> Scenario:
        return self.workload.scenario

    def trial(self, policy: str, router: str | None, folder: Path, trace: Path | None = None) -> Trial:
        scenario = self.scenario
        if policy == "static" and scenario.static_training:
            from testbed.simulator import static_sizes  # Loads Numba.

            sizes_bytes = static_sizes(self.workload, self.seed)
            backends = {name: replace(b, memory_bytes=sizes_bytes[name]) for name, b in scenario.backends.items()}
            scenario = changed(scenario, backends=backends)
        return Trial(
            scenario=scenario,
            policy=policy,
            store=self.store,
            router=router,
            seed=self.seed,
            trace=trace,
            folder=folder,
        )


def live_workload(scenario: Scenario, store: str, trace: Path | None, memory_bytes: int | None) -> Workload:
    requests = scenario.duration_s * max(scenario.rate_at(t) for t in (0, *(s.start_s for s in scenario.surges)))
    if requests > MAX_REQUESTS:
        raise ConfigError(
            f"{scenario.name}: a live run is at most {MAX_REQUESTS:,} requests, not {requests:,.0f}; "
            "lower its rate or duration, or use `robinhood simulate`"
        )
    scenario = changed(scenario, store="memcached" if store == "redis" else store)
    if trace:
        return Replay(scenario, trace, memory_bytes=memory_bytes, floor_bytes=_TRACE_FLOOR_BYTES[store])
    return Generated(scenario if memory_bytes is None else with_memory(scenario, memory_bytes))


def run_experiment(experiment: Experiment, deploy: Deploy, folder: Path) -> Result:
    """Each run leaves its logs and samples in a folder of its own, and is saved as soon as it ends."""
    result = _outline(experiment)
    scoring = result.scoring
    for line in (result.description, *(f"{name}: {value}" for name, value in result.setup.items()), *result.notes):
        if line:
            say(line)
    (folder / "scenario.toml").write_text(scenario_toml(experiment.scenario), encoding="utf-8")
    trace = None
    if isinstance(experiment.workload, Replay):
        # Only what will be played, so that Locust does not have to check a long file again before every run.
        trace = folder / "requests.jsonl"
        write_trace(trace, (request.stages for request in experiment.workload.requests(experiment.seed)))
    for policy, router in itertools.product(experiment.policies, experiment.routers):
        name = f"{policy}+{router}" if router else policy
        with progress(name) as update:
            update(0, "starting")
            trial = experiment.trial(policy, router, folder / name, trace)
            trial.folder.mkdir()
            with deploy(trial) as deployment:
                result.scoring = replace(scoring, spikes=(*scoring.spikes, *deployment.faults))
                result.setup |= deployment.setup
                result.runs.append(run_trial(trial, deployment, result.scoring, update))
                save_result(result, folder)
            update(1, "done")
    return result


def _outline(experiment: Experiment) -> Result:
    """The result before its runs."""
    scenario, workload = experiment.scenario, experiment.workload
    store = {"memory": "the embedded store", "shm": "shared memory"}.get(experiment.store, experiment.store)
    setup = {
        "Load": f"{scenario.rate_per_s:g} requests a second for {scenario.duration_s:g} s, open loop, from Locust",
        "App servers": str(scenario.app_servers),
        "Cache": f"{format_size(scenario.memory_bytes)} for each app server, in {store}",
        "Control": f"a round every {scenario.interval_s:g} s; the paper's rule taxes {100 * scenario.tax:g}% a round",
    }
    notes = []
    if scenario.interval_s < _PAPER_INTERVAL_S:
        notes.append(
            f"Time is compressed: rounds come {_PAPER_INTERVAL_S / scenario.interval_s:.3g} times as often as the "
            f"default of one every {_PAPER_INTERVAL_S:g} s, so that seconds here stand for minutes in production."
        )
    if experiment.store == "memory":
        notes.append("The embedded store's controller is a thread of the app server, and needs no RBC server.")
    if "static" in experiment.policies:
        trained = f"those that robinhood reaches in the first {scenario.static_training:.0%} of a simulated run"
        setup["Sizes under static"] = trained if scenario.static_training else "the scenario's own"
    if scenario.central:
        setup["Central cache"] = f"{format_size(scenario.central.memory_bytes)} of Redis, with allkeys-lru"
        notes.append("The central cache is on this machine. The scenario's latency for it is not added.")
    elif scenario.app_servers > 1 and any(backend.writes for backend in scenario.backends.values()):
        notes.append("A write removes its key only from the app server that received it.")
    if isinstance(workload, Replay):
        setup["Trace"] = f"{Path(workload.path).name}: {workload.requests_in_file:,} requests, cut or repeated to fit"
        notes.append(workload.memory_note())
    return Result(
        scenario=scenario.name,
        source="live",
        description="" if isinstance(workload, Replay) else scenario.description,
        store=experiment.store,
        central=scenario.central,
        scoring=scoring_of(scenario, experiment.seed),
        setup=setup,
        notes=notes,
    )
