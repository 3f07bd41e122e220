"""`robinhood experiment`."""

from collections.abc import Sequence
from typing import Annotated

import typer

from robinhood._config.parsing import one_of
from robinhood._errors import ConfigError
from testbed.commands import options


def experiment(
    scenario: options.ScenarioName,
    policy: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="The policies to compare, the baseline first. Default: shared,adaptive."),
    ] = None,
    router: Annotated[
        str | None, typer.Option(metavar="A,B", help="The routers to compare, in a scenario with [sites].")
    ] = None,
    store: Annotated[
        str | None, typer.Option(metavar="NAME", help="memcached, memory, redis or shm. Default: the scenario's.")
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
    from loadgen.site_settings import ROUTERS
    from robinhood._allocation.policies import POLICIES
    from testbed.live import checks, local
    from testbed.live.experiment import Experiment, live_workload, run_experiment
    from testbed.reports import output
    from testbed.scenarios import find_scenario
    from testbed.sites.deployment import deploy as deploy_sites

    if not kubernetes and (context or image or dry_run):
        raise ConfigError("--context, --image and --dry-run go with --kubernetes")
    settings = find_scenario(scenario)
    sites = settings.sites
    policies = list(sites.policies) if sites else ["shared", "adaptive"]
    if policy is not None:
        policies = options.several_of("--policy", policy, POLICIES)
    routers: Sequence[str | None] = sites.routers if sites else [None]
    if router is not None:
        if not sites:
            raise ConfigError(f"--router: {settings.name} has no [sites] table, so there is nothing to route between")
        routers = options.several_of("--router", router, ROUTERS)
    store = one_of("--store", store or settings.store, options.STORES)
    workload = live_workload(settings, store, trace, options.memory_bytes(memory))
    plan = Experiment(workload=workload, store=store, policies=policies, routers=routers, seed=seed)

    if kubernetes:
        from testbed.cluster import runner as cluster

        if dry_run:
            cluster.print_manifests(plan, image)
            return
    else:
        checks.require_store(store)
        checks.check_machine(plan)
    with output.output_folder(out, settings.name) as folder:
        if kubernetes:
            result = cluster.run(plan, folder, context, image)
        else:
            result = run_experiment(plan, deploy_sites if sites else local.deploy, folder)
        output.publish(result, folder, as_json)
