"""Plans for all the routers of one application. The RBC server holds one of these for each."""

import math

from msgspec import Struct

from robinhood._config.routing import MAX_COMPONENTS, MAX_REPLICAS, MAX_SITES
from robinhood.routing._messages import Measurement, Report, RoutePlan, decode, encode, lifetime_s
from robinhood.routing._planning.dealer import Dealer

MAX_TALLIES = 200_000
MAX_HOPS = 4096

# Plans are asked for on a timer of their own, which must not make every other one wait for a whole tick.
_EARLY = 0.9
_MAX_FRESH = 4


class Split(Struct, frozen=True):
    """The share of one caller's calls to a component that goes to one replica."""

    # Empty for a service that no router calls.
    caller: str
    site: str
    component: str
    replica: str
    share: float
    # Zero until it has been measured.
    delay_ms: float


class _Source(Struct):
    """One router's calls to one component."""

    newest: Measurement
    fresh: list[Measurement]
    window_s: float
    expires_s: float


class Coordinator:
    """Not thread-safe. It reads no clock: `now_s` is the holder's monotonic time."""

    def __init__(self) -> None:
        self._dealer = Dealer()
        self._sources: dict[tuple[int, str], _Source] = {}
        self._census = _Census()
        self._planned_s = -math.inf
        self._serial = 0
        self._plan = b""

    def observe(self, payload: bytes, now_s: float) -> None:
        """Take in one router's measurements. Raises `ValueError`, and keeps none, if they are malformed or too many."""
        report = decode(payload, Report)
        self._census.admit([m for m in report.measurements if self._is_new(report.router_id, m)])
        for measured in report.measurements:
            key = report.router_id, measured.component
            fresh = self._sources[key].fresh[-_MAX_FRESH:] if key in self._sources else []
            expires_s = now_s + lifetime_s(report.window_s)
            self._sources[key] = _Source(measured, [*fresh, measured], report.window_s, expires_s)

    def plan(self, now_s: float) -> bytes:
        """The plan for every router: empty when none reports, and the same bytes until a window has passed."""
        self._sources = {key: source for key, source in self._sources.items() if source.expires_s > now_s}
        sources = self._sources.values()
        window_s = min((source.window_s for source in sources), default=0.0)
        if now_s - self._planned_s < _EARLY * window_s:
            return self._plan
        self._planned_s = now_s
        current = [source.newest for source in sources]
        self._dealer.update(current, [measured for source in sources for measured in source.fresh])
        for source in sources:
            source.fresh = []
        self._census = _Census()
        self._census.count(current)
        self._serial += 1
        self._plan = encode(RoutePlan(self._serial, list(self._dealer.routes.items()))) if sources else b""
        return self._plan

    def splits(self) -> list[Split]:
        return [
            Split(caller, site, component, name, share, 1000 * (self._dealer.delay_s(site, component, name) or 0.0))
            for (caller, site, component), route in sorted(self._dealer.routes.items())
            for name, share in route.shares.items()
        ]

    def _is_new(self, router_id: int, measured: Measurement) -> bool:
        source = self._sources.get((router_id, measured.component))
        return source is None or _shape(source.newest) != _shape(measured)


def _shape(measured: Measurement) -> object:
    return measured.hop, [(tally.replica, tally.site) for tally in measured.tallies]


class _Census:
    """How large the graph is, which bounds the memory and the time that senders can make a plan take."""

    def __init__(self) -> None:
        self._tallies = 0
        self._sites: set[str] = set()
        self._hops: set[tuple[str, str, str]] = set()
        self._replicas: dict[str, set[str]] = {}

    def count(self, measurements: list[Measurement]) -> None:
        for measured in measurements:
            self._tallies += len(measured.tallies)
            self._sites.update([measured.site], (tally.site for tally in measured.tallies))
            self._hops.add(measured.hop)
            self._replicas.setdefault(measured.component, set()).update(tally.replica for tally in measured.tallies)

    def admit(self, measurements: list[Measurement]) -> None:
        if not measurements:
            return
        more = _Census()
        more.count(measurements)
        replicas = max(len(names | self._replicas.get(component, set())) for component, names in more._replicas.items())
        for what, size, limit in (
            ("routers times replicas", self._tallies + more._tallies, MAX_TALLIES),
            ("sites", len(self._sites | more._sites), MAX_SITES),
            ("callers times sites times components", len(self._hops | more._hops), MAX_HOPS),
            ("components", len(self._replicas.keys() | more._replicas.keys()), MAX_COMPONENTS),
            ("replicas of one component", replicas, MAX_REPLICAS),
        ):
            if size > limit:
                raise ValueError(f"routing: {size:,} {what} is over the limit of {limit:,}")
        self.count(measurements)
