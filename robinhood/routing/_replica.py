"""A replica as callers see it, and the router's running record of it."""

import math
from dataclasses import dataclass

from robinhood.routing._health import Health
from robinhood.routing._lag import Lag
from robinhood.routing._messages import ReplicaTally

# Until a replica has been measured, a call to it is overdue after this long.
_DEFAULT_PATIENCE_S = 2.0


@dataclass(frozen=True, slots=True)
class Replica:
    """Where to send a call. `address` is whatever the configuration gives."""

    name: str
    site: str
    address: str


@dataclass(slots=True)
class ReplicaStats:
    """One process's dealings with a replica. The counts are cumulative."""

    # The share of calls that the plan in force gives it.
    share: float = 0.0
    # None until it has been measured.
    delay_ms: float | None = None
    # False while it is avoided for having failed.
    up: bool = True
    calls: int = 0
    retries: int = 0
    hedges: int = 0
    probes: int = 0
    failures: int = 0


class Record:
    __slots__ = ("cost_s", "full", "health", "lag", "probe_out_until_s", "replica", "stats", "tally")

    def __init__(self, replica: Replica, ramp_s: float) -> None:
        self.replica = replica
        self.health = Health(ramp_s, _DEFAULT_PATIENCE_S)
        self.lag = Lag()
        self.tally = ReplicaTally(replica.name, replica.site)
        self.stats = ReplicaStats()
        # What a call should take, by this router's own measurements.
        self.cost_s = 0.0
        self.full = False
        self.probe_out_until_s = -math.inf

    def take_tally(self) -> ReplicaTally:
        tally, self.tally = self.tally, ReplicaTally(self.replica.name, self.replica.site)
        tally.down = self.health.down
        return tally
