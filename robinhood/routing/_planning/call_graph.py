"""Learn from traffic who calls whom, and how often."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from robinhood.routing._messages import Hop, Measurement
from robinhood.routing._planning.planner import Edge

# The weight of the newest window in a rate.
_RATE_WEIGHT = 0.25
# A caller that gets next to no routed calls is where requests come in. Its calls are not a multiple of those few.
_MAX_CALLS_PER_REQUEST = 1000.0
_MIN_RATE_PER_S = 1e-6

# A hop, and the primary if these are its writes.
_Stream = tuple[Hop, str | None]


class CallGraph:
    def __init__(self) -> None:
        # Each component's calls to others, and the calls that each site's users set off.
        self.edges: dict[str, list[Edge]] = {}
        self.entries: dict[str, list[Edge]] = {}
        # The components, each before those that it calls.
        self.order: list[str] = []
        self._calls_per_s: dict[_Stream, float] = {}
        self._arrivals_per_s: dict[str, float] = {}

    def learn(self, current: Sequence[Measurement]) -> None:
        """Take in the newest measurement of each router. Whatever none of them mentions is forgotten."""
        calls: dict[_Stream, float] = defaultdict(float)
        arrivals: dict[str, float] = defaultdict(float)
        for measured in current:
            writes = sum(tally.writes for tally in measured.tallies)
            calls[measured.hop, None] += max(0, measured.calls - writes) / measured.span_s
            for tally in measured.tallies:
                arrivals[measured.component] += tally.sent / measured.span_s
                if tally.writes or (measured.hop, tally.replica) in self._calls_per_s:
                    calls[measured.hop, tally.replica] += tally.writes / measured.span_s
        self._calls_per_s = {key: _smooth(self._calls_per_s.get(key), rate) for key, rate in calls.items()}
        self._arrivals_per_s = {key: _smooth(self._arrivals_per_s.get(key), rate) for key, rate in arrivals.items()}
        self._connect()

    def _connect(self) -> None:
        totals: dict[tuple[str, str, str | None], float] = defaultdict(float)
        for ((caller, _, component), only), rate in self._calls_per_s.items():
            totals[caller, component, only] += rate
        entering = {
            caller
            for (caller, _, _), rate in totals.items()
            if max(rate, _MIN_RATE_PER_S) > _MAX_CALLS_PER_REQUEST * self._arrivals_per_s.get(caller, 0.0)
        }
        self.entries = defaultdict(list)
        for ((caller, site, component), only), rate in self._calls_per_s.items():
            if caller in entering:
                self.entries[site].append(Edge(caller, component, max(rate, _MIN_RATE_PER_S), only))
        edges = defaultdict(list)
        for (caller, component, only), rate in totals.items():
            if caller not in entering:
                edges[caller].append(Edge(caller, component, rate / self._arrivals_per_s[caller], only))
        first = [edge.component for entry in self.entries.values() for edge in entry]
        self.order = _callers_first([*first, *self._arrivals_per_s], edges)
        # A call that closes a cycle gets no plan, which leaves it to its router's own measurements.
        rank = {component: position for position, component in enumerate(self.order)}
        self.edges = {
            caller: [edge for edge in calls if rank[edge.component] > rank[caller]] for caller, calls in edges.items()
        }


def _smooth(before: float | None, rate: float) -> float:
    return rate if before is None else before + _RATE_WEIGHT * (rate - before)


def _callers_first(components: Iterable[str], edges: Mapping[str, Sequence[Edge]]) -> list[str]:
    """A topological order that, unlike `graphlib`'s, tolerates cycles: depth first, reversed."""
    seen, order = set(), []

    def visit(component: str) -> None:
        if component not in seen:
            seen.add(component)
            for edge in edges.get(component, ()):
                visit(edge.component)
            order.append(component)

    for component in components:
        visit(component)
    return order[::-1]
