"""`robinhood experiment`."""

from typing import Annotated

import typer

from robinhood._errors import ConfigError
from testbed.commands import options


def experiment(
    scenario: options.ScenarioName,
    policy: options.Policies = "shared,adaptive",
    router: Annotated[
        str | None, typer.Option(metavar="A,B", help="The routers to compare, in a scenario with [sites].")
    ] = None,
    store: Annotated[
        str | None, typer.Option(metavar="NAME", help="memcached, memory or redis. Default: the scenario's.")
    ] = None,
    trace: options.Trace = None,
    memory: options.Memory = None,
    seed: options.Seed = 1,
    out: options.Out = None,
    as_json: options.AsJson = False,
    kubernetes: Annotated[bool, typer.Option("--kubernetes", help="Run in a new namespace of a cluster.")] = False,
    context: Annotated[str | None, typer.Option(metavar="NAME", help="With --kubernetes: the context to use.")] = None,
    image: Annotated[str | None, typer.Option(metavar="NAME", help="With --kubernetes: the image to run.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="With --kubernetes: only print the manifests.")] = False,
) -> None:
    """Run a scenario on real processes under each policy in turn, and compare their tail latency."""
    from robinhood.control.policies import POLICIES
    from testbed.live import checks, local
    from testbed.live.experiment import Experiment, live_workload, run_experiment
    from testbed.reports import output
    from testbed.scenarios import find_scenario

    if not kubernetes and (context or image or dry_run):
        raise ConfigError("--context, --image and --dry-run go with --kubernetes")
    settings = find_scenario(scenario)
    policies = options.several_of("--policy", policy, POLICIES)
    store = options.one_of("--store", store or settings.store, options.STORES)
    if router is not None and settings.sites is None:
        raise ConfigError(f"--router: {settings.name} has no [sites] table, so there is nothing to route between")
    workload = live_workload(settings, store, trace, options.memory_bytes(memory))
    plan = Experiment(workload=workload, store=store, policies=policies, seed=seed)
    checks.require_store(store)
    checks.check_machine(plan)
    with output.output_folder(out, settings.name) as folder:
        output.publish(run_experiment(plan, local.deploy, folder), folder, as_json)
