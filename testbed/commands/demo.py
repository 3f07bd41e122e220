"""`robinhood demo`."""

from functools import partial
from typing import Annotated

import typer

from robinhood._config.parsing import one_of
from testbed.commands import options


def demo(
    store: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="memcached, memory, redis or shm. Default: memcached if installed, else shm."
        ),
    ] = None,
    policy: options.Policies = "shared,robinhood,adaptive",
    trace: options.Trace = None,
    memory: options.Memory = None,
    out: options.Out = None,
    as_json: options.AsJson = False,
) -> None:
    """Watch a backend lose capacity, first behind a shared cache and then behind RobinHood. Under two minutes."""
    from robinhood._allocation.policies import POLICIES
    from testbed.live import checks, local
    from testbed.live.experiment import Experiment, live_workload, run_experiment
    from testbed.reports import output
    from testbed.scenarios import LIBRARY, find_scenario

    policies, memory_bytes = options.several_of("--policy", policy, POLICIES), options.memory_bytes(memory)
    if store is None:
        store = "memcached" if checks.is_installed("memcached") else "shm"
        if store == "shm":
            typer.echo("memcached is not installed, so the demo uses the shared-memory store.", err=True)
    store = one_of("--store", store, options.STORES)
    checks.require_store(store)
    with output.output_folder(out, "demo") as folder:
        workload = live_workload(find_scenario(LIBRARY / "demo.toml"), store, trace, memory_bytes)
        experiment = Experiment(workload=workload, store=store, policies=policies)
        checks.check_machine(experiment)
        output.publish(run_experiment(experiment, partial(local.deploy, builtin=True), folder), folder, as_json)
