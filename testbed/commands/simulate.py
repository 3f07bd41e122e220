"""`robinhood simulate`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from robinhood._errors import ConfigError
from robinhood._units import parse_duration
from testbed.commands import options

if TYPE_CHECKING:
    from loadgen.stream import Stages, Workload

_MIN_SCALE, _MAX_SCALE = 1e-4, 1e4
_MAX_SEEDS = 100


def simulate(
    scenario: options.ScenarioName,
    policy: options.Policies = "shared,robinhood,adaptive",
    seed: options.Seed = 1,
    seeds: Annotated[
        int, typer.Option(min=1, max=_MAX_SEEDS, metavar="N", help="Repeat on this many seeds, from --seed up.")
    ] = 1,
    scale: Annotated[
        float, typer.Option(metavar="X", help="Run X times the queries, on more app servers, faster and for longer.")
    ] = 1.0,
    duration: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Stretch the run and its spikes to this. A trace is cut or repeated to fit."),
    ] = None,
    memory: options.Memory = None,
    trace: options.Trace = None,
    export: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write the requests as a trace (plain, .gz, .xz or .bz2), and stop."),
    ] = None,
    out: options.Out = None,
    as_json: options.AsJson = False,
) -> None:
    """Compare allocation policies on a simulated service. Try `robinhood simulate onerf`."""
    from robinhood._allocation.policies import POLICIES
    from testbed.reports import output
    from testbed.simulator.experiment import run_experiment

    policies, memory_bytes = options.several_of("--policy", policy, POLICIES), options.memory_bytes(memory)
    if export is not None:
        if out is not None or seeds > 1:
            raise ConfigError("--export writes one file for one seed, so it takes neither --out nor --seeds")
        requests = _export(_workload(scenario, scale, duration, memory_bytes, trace), seed, export)
        if as_json:
            output.print_json({"trace": str(export), "requests": requests})
        else:
            typer.echo(f"Wrote {requests:,} requests to {export}")
        return
    with output.output_folder(out, Path(scenario).stem) as folder:
        workload = _workload(scenario, scale, duration, memory_bytes, trace)
        output.publish(run_experiment(workload, policies, range(seed, seed + seeds)), folder, as_json)


def _workload(
    source: str, scale: float, duration: str | None, memory_bytes: int | None, trace: Path | None
) -> "Workload":
    from loadgen.replay import Replay
    from loadgen.scaling import scaled, with_duration, with_memory
    from loadgen.workload import Generated
    from robinhood._config.schema import MIN_SHM_BYTES
    from testbed.reports.terminal import say
    from testbed.scenarios import find_scenario
    from testbed.simulator.control import least_bytes

    if not _MIN_SCALE <= scale <= _MAX_SCALE:
        raise ConfigError(f"--scale: expected {_MIN_SCALE:g} to {_MAX_SCALE:g}, got {scale:g}")
    scenario = scaled(find_scenario(source), scale)
    if duration is not None:
        scenario = with_duration(scenario, options.parsed("--duration", parse_duration, duration))
    if trace is None:
        return Generated(scenario if memory_bytes is None else with_memory(scenario, memory_bytes))
    say(f"Reading {trace}")
    floor_bytes = MIN_SHM_BYTES if scenario.store == "shm" else least_bytes(scenario)
    return Replay(scenario, trace, whole=duration is None, memory_bytes=memory_bytes, floor_bytes=floor_bytes)


def _export(workload: "Workload", seed: int, path: Path) -> int:
    from loadgen.trace import write_trace
    from testbed.reports.terminal import progress

    def requests() -> Iterator["Stages"]:
        with progress(f"Writing {path.name}") as update:
            for request in workload.requests(seed):
                update(request.arrival_s / workload.scenario.duration_s, "")
                yield request.stages

    return write_trace(path, requests())
