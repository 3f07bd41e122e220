"""`robinhood experiment --kubernetes`."""

import signal
from functools import partial
from pathlib import Path

import yaml

from loadgen.replay import Replay
from robinhood._config.layout import SERVERLESS_STORES
from robinhood._errors import ConfigError
from testbed.cluster import objects
from testbed.cluster.api import Api
from testbed.cluster.deployment import deploy
from testbed.cluster.layout import Layout
from testbed.cluster.namespace import new_name
from testbed.live.experiment import Experiment, run_experiment
from testbed.reports.terminal import say
from testbed.results import Result

# A name on no registry, so that a cluster that lacks the image cannot pull a stranger's.
DEFAULT_IMAGE = "localhost/robinhood-testbed:dev"
MAX_APP_SERVERS, MAX_BACKENDS = 64, 64


def run(experiment: Experiment, folder: Path, context: str | None, image: str | None) -> Result:
    _check(experiment)
    api = Api(context)
    say(f"Using the Kubernetes context {api.context}, at {api.server}")
    # These would otherwise end the process at once, and leave the namespace behind.
    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, signal.default_int_handler)
    return run_experiment(experiment, partial(deploy, api, image or DEFAULT_IMAGE), folder)


def print_manifests(experiment: Experiment, image: str | None) -> None:
    """Print what each run would make on a cluster that can resize pods. No cluster is asked, and no kubeconfig read."""
    _check(experiment)
    for policy in experiment.policies:
        for router in experiment.routers:
            layout = Layout(experiment.trial(policy, router, Path()), image or DEFAULT_IMAGE, cpu_limits=True)
            name = new_name()
            bodies = [*layout.groundwork, *(pod for stage in layout.stages for pod in stage)]
            placed = [body | {"metadata": body["metadata"] | {"namespace": name}} for body in bodies]
            documents = [objects.namespace(name, "dry-run"), *placed]
            print(yaml.dump_all(documents, Dumper=_Dumper, explicit_start=True, sort_keys=False), end="")


def _check(experiment: Experiment) -> None:
    scenario = experiment.scenario
    if experiment.store in SERVERLESS_STORES:
        raise ConfigError("--kubernetes runs the controller as a sidecar, so choose --store memcached or redis")
    if isinstance(experiment.workload, Replay):
        raise ConfigError("--trace does not go with --kubernetes: the pods get their files from a ConfigMap of 1MB")
    if scenario.central:
        raise ConfigError(f"{scenario.name}: [central] does not go with --kubernetes; run it on this machine")
    if scenario.app_servers > MAX_APP_SERVERS or len(scenario.backends) > MAX_BACKENDS:
        raise ConfigError(
            f"{scenario.name}: a cluster runs at most {MAX_APP_SERVERS} app servers and {MAX_BACKENDS} backends"
        )


class _Dumper(yaml.SafeDumper):
    """For people to read: no anchors, and files as blocks of lines."""

    def ignore_aliases(self, data: object) -> bool:
        return True

    def represent_scalar(self, tag: str, value: str, style: str | None = None) -> yaml.ScalarNode:
        return super().represent_scalar(tag, value, "|" if "\n" in value else style)
