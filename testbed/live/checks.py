"""What this machine must have for an experiment, checked before any process starts."""

import shutil

import psutil

from loadgen.scenario import Scenario
from robinhood._allocation.policies import POLICIES
from robinhood._config.schema import check_pool_size
from robinhood._control.standalone.servers.base import CacheServer
from robinhood._control.standalone.servers.memcached import Memcached
from robinhood._control.standalone.servers.redis import Redis
from robinhood._errors import ConfigError, ServiceError
from robinhood._units import MB, format_size
from testbed.live.experiment import Experiment
from testbed.live.processes import find_program

MAX_APP_SERVERS = 32
MAX_RATE_PER_S = 20_000

# An app server and its controller, without their partitions.
_APP_SERVER_BYTES = 150 * MB
# An empty Redis counts about 1 MB against its limit, and its clients' buffers count too.
_LEAST_CENTRAL_BYTES = 4 * MB
_SERVERS: dict[str, type[CacheServer]] = {"memcached": Memcached, "redis": Redis}
_PROGRAMS = {"memcached": "memcached", "redis": "redis-server"}


def is_installed(store: str) -> bool:
    return store not in _PROGRAMS or shutil.which(_PROGRAMS[store]) is not None


def require_store(store: str) -> None:
    if not is_installed(store):
        program = _PROGRAMS[store]
        raise ServiceError(f"{program} is not installed; install it (apt install {program}), or use --store shm")


def check_machine(experiment: Experiment) -> None:
    _check_size(experiment.scenario)
    _check_central(experiment.scenario)
    for policy in experiment.policies:
        _check_budget(experiment, policy)


def _check_central(scenario: Scenario) -> None:
    if not scenario.central:
        return
    if scenario.central.memory_bytes < _LEAST_CENTRAL_BYTES:
        raise ConfigError(f"{scenario.name}: central.memory: Redis needs at least {format_size(_LEAST_CENTRAL_BYTES)}")
    if not find_program("redis-server"):
        raise ServiceError(f"{scenario.name}: [central] needs redis-server; install it (apt install redis-server)")


def _check_budget(experiment: Experiment, policy: str) -> None:
    """A controller would refuse this too, but only after the runs before its own."""
    scenario, store = experiment.scenario, experiment.store
    partitions = 1 if POLICIES[policy].single_partition else len(scenario.backends)
    needed_bytes = partitions * (_SERVERS[store].least_bytes if store in _SERVERS else 0)
    if store == "shm":
        check_pool_size(scenario.memory_bytes)
    if needed_bytes > scenario.memory_bytes:
        raise ConfigError(
            f"{format_size(scenario.memory_bytes)} is too small for {policy}, whose {partitions} {store} partition(s) "
            f"need {format_size(needed_bytes)}; raise --memory, or use --store shm"
        )


def _check_size(scenario: Scenario) -> None:
    elsewhere = "make the scenario smaller, or use `robinhood simulate`"
    if scenario.app_servers > MAX_APP_SERVERS or scenario.rate_per_s > MAX_RATE_PER_S:
        raise ConfigError(
            f"{scenario.name}: one machine runs at most {MAX_APP_SERVERS} app servers and {MAX_RATE_PER_S:,} requests "
            f"a second; {elsewhere}"
        )
    needed_bytes = scenario.app_servers * (scenario.memory_bytes + _APP_SERVER_BYTES)
    needed_bytes += scenario.central.memory_bytes if scenario.central else 0
    if needed_bytes > (free_bytes := psutil.virtual_memory().available):
        raise ConfigError(
            f"{scenario.name}: its app servers and caches need {format_size(needed_bytes)}, and this machine has "
            f"{format_size(free_bytes)} free; {elsewhere}"
        )
