"""The `[routing]` tables of a site's two tiers. Addresses are "host:port", by site."""

from collections.abc import Mapping
from typing import Any

from loadgen.site_settings import LOGIC


def front_routing(site: str, logic: Mapping[str, str]) -> dict[str, Any]:
    return {"site": site, "components": {LOGIC: {"replicas": dict(logic)}}}


def logic_routing(site: str, backends: Mapping[str, Mapping[str, str]]) -> dict[str, Any]:
    components = {backend: {"replicas": dict(addresses)} for backend, addresses in backends.items()}
    return {"site": site, "caller": LOGIC, "components": components}
