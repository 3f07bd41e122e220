"""The set-ups that are compared, and their runs."""

import multiprocessing
from collections.abc import Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import msgspec
from msgspec import Struct
from msgspec.structs import astuple, replace

from loadgen.scenario import Scenario
from loadgen.workload import Generated
from robinhood._config.schema import MAX_SHM_BYTES
from testbed.simulator.batches import batches_of
from testbed.simulator.parallel import cores
from testbed.simulator.simulation import Simulation

ALLOWANCE_S = 300.0
# Every service has memory for a twentieth of its keys or more, so this is room for all of them, or the largest pool.
AMPLE = 40


class Setup(NamedTuple):
    policy: str
    stale_if_slow_s: float = 0.0
    stale_while_revalidate_s: float = 0.0
    memory_factor: int = 1


SETUPS = {
    "shared": Setup("shared"),
    "adaptive": Setup("adaptive"),
    "shared+stale_if_slow": Setup("shared", stale_if_slow_s=ALLOWANCE_S),
    "adaptive+stale_if_slow": Setup("adaptive", stale_if_slow_s=ALLOWANCE_S),
    "shared+stale_while_revalidate": Setup("shared", stale_while_revalidate_s=ALLOWANCE_S),
    "ample": Setup("shared", memory_factor=AMPLE),
}


class Figures(Struct, frozen=True):
    violations_pct: float
    p99_ms: float
    p50_ms: float
    loaded_keys: float
    stale_pct: float


# Of one service, by set-up: the means over its seeds.
Outcome = Mapping[str, Figures]


def simulate(scenario: Scenario, setups: Sequence[str], seed: int, folder: Path) -> list[Figures]:
    """Side by side, so that the requests are only made once."""
    files = {name: folder / f"{scenario.name}.{name}.{seed}.json" for name in setups}
    simulations = {}
    for name in (name for name, file in files.items() if not file.exists()):
        freshness = SETUPS[name]._asdict()
        policy, factor = freshness.pop("policy"), freshness.pop("memory_factor")
        memory_bytes = min(factor * scenario.memory_bytes, MAX_SHM_BYTES)
        backends = {key: replace(backend, **freshness) for key, backend in scenario.backends.items()}
        simulations[name] = Simulation(replace(scenario, backends=backends, memory_bytes=memory_bytes), policy, seed)
    for batches in batches_of(Generated(scenario), seed) if simulations else ():
        for simulation in simulations.values():
            simulation.feed(batches)
    for name, simulation in simulations.items():
        run = simulation.finish()
        stale_pct = 100 * run.figures["stale_hits"] / (run.figures["hits"] + run.figures["misses"])
        figures = Figures(
            run.slo_violation_pct, run.p99_ms or 0, run.p50_ms or 0, run.figures["loaded_keys"], stale_pct
        )
        files[name].write_bytes(msgspec.json.encode(figures))
    return [msgspec.json.decode(file.read_bytes(), type=Figures) for file in files.values()]


def survey(scenarios: Sequence[Scenario], setups: Sequence[str], seeds: int, folder: Path) -> list[Outcome]:
    with ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn")) as pool:
        jobs = [[pool.submit(simulate, each, setups, seed + 1, folder) for seed in range(seeds)] for each in scenarios]
        return [
            dict(zip(setups, map(_mean, zip(*(job.result() for job in own), strict=True)), strict=True)) for own in jobs
        ]


def _mean(runs: Sequence[Figures]) -> Figures:
    return Figures(*map(fmean, zip(*map(astuple, runs), strict=True)))
