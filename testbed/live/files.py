"""The files that a trial's processes read."""

from typing import Any

import tomli_w

from loadgen.scenario import MAX_OBJECT_BYTES, Scenario, to_table
from robinhood._allocation.policies import POLICIES
from testbed.live.deployment import Trial


def scenario_toml(scenario: Scenario) -> str:
    """The scenario with every value spelt out, so that it needs no other file."""
    return tomli_w.dumps(_without_none(to_table(scenario)))


def config_table(
    trial: Trial, rbc_server: str | None, runtime_dir: str, central_url: str | None = None
) -> dict[str, Any]:
    """An app server's robinhood.toml, for `tomli_w.dumps`."""
    scenario, policy = trial.scenario, trial.policy
    sizes_bytes = {} if POLICIES[policy].single_partition else scenario.start_bytes()
    sizes_bytes = {name: size for name, size in sizes_bytes.items() if scenario.backends[name].memory_bytes}
    table = {
        "app": "testbed",
        "memory": scenario.memory_bytes,
        "store": trial.store,
        "eviction": scenario.eviction if trial.store == "memory" else None,
        "policy": policy,
        "slo": f"{scenario.slo_s}s" if scenario.tell_slo else None,
        "interval": f"{scenario.interval_s}s",
        "tax": scenario.tax,
        "rbc_server": rbc_server,
        "runtime_dir": runtime_dir,
        "central": {"redis": central_url} if central_url else None,
        # Our values repeat a short pattern. Compressed, they would take next to none of the memory that they stand for.
        "client": {"compress_above": MAX_OBJECT_BYTES},
        "backends": {
            name: {"memory": sizes_bytes.get(name)} | backend.freshness() for name, backend in scenario.backends.items()
        },
    }
    return dict(_without_none(table))


def _without_none(value: Any) -> Any:
    """TOML has no null; a key that is left out means the same."""
    if isinstance(value, dict):
        return {key: _without_none(item) for key, item in value.items() if item is not None}
    return [_without_none(item) for item in value] if isinstance(value, list | tuple) else value
