"""What this machine must have for an experiment, checked before any process starts."""

import shutil

import psutil

from robinhood._errors import ConfigError, ServiceError
from robinhood._units import MB, format_size
from testbed.live.experiment import Experiment

MAX_APP_SERVERS = 32
MAX_RATE_PER_S = 20_000

# An app server and its controller, without their partitions.
_APP_SERVER_BYTES = 150 * MB
_PROGRAMS = {"memcached": "memcached", "redis": "redis-server"}


def is_installed(store: str) -> bool:
    return store not in _PROGRAMS or shutil.which(_PROGRAMS[store]) is not None


def require_store(store: str) -> None:
    if not is_installed(store):
        program = _PROGRAMS[store]
        raise ServiceError(f"{program} is not installed; install it (apt install {program}), or use --store memory")


def check_machine(experiment: Experiment) -> None:
    scenario = experiment.scenario
    elsewhere = "make the scenario smaller, or use `robinhood simulate`"
    if scenario.app_servers > MAX_APP_SERVERS or scenario.rate_per_s > MAX_RATE_PER_S:
        raise ConfigError(
            f"{scenario.name}: one machine runs at most {MAX_APP_SERVERS} app servers and {MAX_RATE_PER_S:,} requests "
            f"a second; {elsewhere}"
        )
    needed_bytes = scenario.app_servers * (scenario.memory_bytes + _APP_SERVER_BYTES)
    if needed_bytes > (free_bytes := psutil.virtual_memory().available):
        raise ConfigError(
            f"{scenario.name}: its app servers need {format_size(needed_bytes)}, and this machine has "
            f"{format_size(free_bytes)} free; {elsewhere}"
        )
