"""The plan as a configuration file."""

from typing import Any

import tomli_w

from robinhood._allocation.policies.base import DEFAULT_TAX
from robinhood._config.schema import DEFAULT_APP
from robinhood._eviction import DEFAULT_EVICTION
from robinhood._units import KB, MB
from testbed.plan.planner import MemoryPlan
from testbed.plan.subject import Subject
from testbed.reports.scores import format_ms

CONFIG_FILE = "robinhood.toml"


def exact_size(size_bytes: int) -> str:
    """The sizes that a search tries are whole megabytes or kilobytes, and rounding one down could miss the SLO."""
    return f"{size_bytes // MB}MB" if size_bytes % MB == 0 else f"{size_bytes // KB}KB"


def _app(name: str, store: str) -> str:
    """A pool needs a name of its own."""
    return "my-app" if store == "shm" and name == DEFAULT_APP else name


def configuration(plan: MemoryPlan, subject: Subject) -> str:
    scenario = subject.workload.scenario
    table: dict[str, Any] = {
        "memory": exact_size(plan.memory_bytes),
        "store": plan.store,
        "policy": plan.policy,
        "slo": f"{plan.slo_ms:.10g}ms",
        "interval": f"{subject.interval_s:.10g}s",
    }
    if subject.kind == "recording" or plan.store == "shm":
        table = {"app": _app(scenario.name, plan.store)} | table
    if plan.store == "memory" and scenario.eviction != DEFAULT_EVICTION:
        table["eviction"] = scenario.eviction
    if scenario.tax != DEFAULT_TAX:
        table["tax"] = scenario.tax
    # How long a value may be served is the owner's decision, so a trace does not borrow its scenario's.
    table["backends"] = {
        name: backend.freshness() if subject.kind == "scenario" else {} for name, backend in scenario.backends.items()
    }
    outcome = (
        "This is the least memory that met the SLO"
        if plan.meets_slo
        else "No memory met the SLO; more than this buys little"
    )
    return (
        f"# Written by `robinhood plan`. {outcome}.\n"
        f"# The worst simulated P99 was {format_ms(plan.max_p99_ms)}. Add headroom for growth.\n{tomli_w.dumps(table)}"
    )
