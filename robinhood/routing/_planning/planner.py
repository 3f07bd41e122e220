"""Dealer's planner: score combinations of replicas, and fill them from best to worst. Values in, values out.

A combination gives every call in the graph a replica. Its score is the delay of each replica and link, weighted by how
often a request crosses it. There are far too many to list, but only the best one that still has room is ever needed,
and one pass from the leaves up finds it: what a replica costs is its own delay plus the cheapest way to make its calls.
That combination takes what its tightest replica can carry, the replica is struck off, and the search runs again.

A site's own users may use all of its replicas' capacity. Guests, the users of other sites, get what those leave.
When no replica of a component has room, the excess stays at its users' own site, so overload never spreads.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from operator import add

from msgspec import Struct

from robinhood.routing._messages import Hop

# The delay of a link to a replica that is down. It is finite so that combinations still compare when all have one.
DOWN_S = 1e6

# Sites take turns, a slice of their demand at a time, so that guests share what is spare.
_SLICES = 4
# Bounds the time that a huge, overloaded graph can take: searches times links. Past it, capacities are ignored.
_MAX_WORK = 5_000_000
_EPSILON = 1e-9

# A component and the name of one of its replicas.
ReplicaId = tuple[str, str]


class Node(Struct, frozen=True):
    """A replica, as the planner sees it."""

    site: str
    # Its own work, without queueing and without the calls that it makes.
    delay_s: float
    # From each site that may call it.
    links_s: Mapping[str, float]
    capacity_per_s: float = math.inf


class Edge(Struct, frozen=True):
    caller: str
    component: str
    # Calls for each request that the caller serves; at an entry, calls a second.
    calls: float
    # The primary, for writes.
    only: str | None = None


class Graph(Struct, frozen=True):
    # Each component's replicas. A component comes before those that it calls.
    nodes: Mapping[str, Mapping[str, Node]]
    # Each component's calls to others.
    edges: Mapping[str, Sequence[Edge]]
    # The calls that each site's users set off.
    entries: Mapping[str, Sequence[Edge]]


class Target(Struct, frozen=True):
    """The best split for one hop, before damping."""

    shares: dict[str, float]
    # What a call to each replica costs, all the way down.
    costs_s: dict[str, float]
    full: frozenset[str]


class Solution(Struct, frozen=True):
    targets: dict[Hop, Target]
    # The calls a second that each replica gets from its own site's users, and from guests.
    own_per_s: dict[ReplicaId, float]
    guests_per_s: dict[ReplicaId, float]


def solve(graph: Graph, tolerance: float = 0.0) -> Solution:
    """With a `tolerance`, near ties share the load, which keeps noise from swinging it all between them.

    A replica's weight falls from 1 to 0 as it costs up to that share more than the best one. A replica at the caller's
    site never shares with one elsewhere.
    """
    ledger = _Ledger(graph)
    links: dict[str, dict[str, list[float]]] = {component: {} for component in graph.nodes}
    for _, site, component in _hops(graph):
        links[component][site] = [node.links_s[site] for node in graph.nodes[component].values()]
    searches = _MAX_WORK // max(1, sum(len(row) for rows in links.values() for row in rows.values()))
    searches = min(searches, len(graph.entries) * (len(ledger.own) + _SLICES + 1))
    flows: dict[Hop, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for origin in list(graph.entries) * _SLICES:
        left = 1 / _SLICES
        while left > _EPSILON:
            searches -= 1
            room = ledger.room(origin)
            calls = list(_Combination(graph, links, origin, room, tolerance).calls())
            taken = min(left, _tightest(calls, room)) if searches > 0 else left
            left -= taken
            for edge, site, replica, rate in calls:
                ledger.book(origin, (edge.component, replica), rate * taken)
                if edge.only is None:
                    flows[edge.caller, site, edge.component][replica] += rate * taken
    return Solution(dict(_targets(graph, links, ledger, flows, tolerance)), ledger.own, ledger.guests)


# For each component and each site that calls it, the delay of the link to each of its replicas.
_Links = Mapping[str, Mapping[str, Sequence[float]]]
_Room = Mapping[ReplicaId, float]
# An edge, the site that it starts from, the replica that it goes to, and the calls a second.
_Calls = tuple[Edge, str, str, float]


class _Ledger:
    """Who has been given how much of each replica."""

    def __init__(self, graph: Graph) -> None:
        self._nodes = {
            (component, name): node for component, nodes in graph.nodes.items() for name, node in nodes.items()
        }
        self.own = dict.fromkeys(self._nodes, 0.0)
        self.guests = dict.fromkeys(self._nodes, 0.0)
        self._reserved = dict.fromkeys(self._nodes, 0.0)
        for site in graph.entries:
            for component, rate in _demand(graph, site).items():
                home = [name for name, node in graph.nodes[component].items() if node.site == site]
                self._reserved.update({(component, name): rate / len(home) for name in home})

    def room(self, origin: str) -> _Room:
        own, guests, reserved = self.own, self.guests, self._reserved
        return {
            key: node.capacity_per_s - guests[key] - (own[key] if node.site == origin else max(own[key], reserved[key]))
            for key, node in self._nodes.items()
        }

    def book(self, origin: str, key: ReplicaId, rate: float) -> None:
        (self.own if self._nodes[key].site == origin else self.guests)[key] += rate


class _Combination:
    """The best combination that has room for one site's users."""

    def __init__(self, graph: Graph, links: _Links, origin: str, room: _Room, tolerance: float) -> None:
        self._graph, self._links, self._origin, self._tolerance = graph, links, origin, tolerance
        # What each replica costs once it is reached; and the same, but infinite where it has no room.
        self._through: dict[str, dict[str, float]] = {}
        self._open: dict[str, list[float]] = {}
        self._best: dict[str, dict[str, float]] = {}
        for component, nodes in reversed(list(graph.nodes.items())):
            through = self._through[component] = {name: node.delay_s for name, node in nodes.items()}
            for edge in graph.edges.get(component, ()):
                for name, node in nodes.items():
                    through[name] += edge.calls * self._cost(edge, node.site)
            self._open[component] = [
                cost if room[component, name] > _EPSILON else math.inf for name, cost in through.items()
            ]
            self._best[component] = {site: self._cheapest(component, site) for site in links[component]}

    def costs(self, component: str, site: str) -> dict[str, float]:
        through = self._through[component]
        return dict(zip(through, map(add, self._links[component][site], through.values()), strict=True))

    def choose(self, component: str, site: str) -> dict[str, float]:
        nodes = self._graph.nodes[component]
        costs = list(map(add, self._links[component][site], self._open[component]))
        best = min(costs)
        if best >= DOWN_S:
            return self._overflow(component, site)
        names = list(nodes)
        first, span = names[costs.index(best)], self._tolerance * best
        local = nodes[first].site == site
        weights = {
            name: 1 - (cost - best) / span
            for name, cost in zip(names, costs, strict=True)
            if cost < best + span and (nodes[name].site == site) == local
        }
        return _normalised(weights or {first: 1.0})

    def calls(self) -> Iterator[_Calls]:
        """Every call that is made when all of the origin's demand takes this combination."""
        graph = self._graph
        arriving: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))

        choose = functools.cache(self.choose)

        def follow(edges: Sequence[Edge], site: str, requests: float) -> Iterator[_Calls]:
            for edge in edges:
                shares = choose(edge.component, site) if edge.only is None else {edge.only: 1.0}
                for name, share in shares.items():
                    rate = requests * edge.calls * share
                    arriving[edge.component][graph.nodes[edge.component][name].site] += rate
                    yield edge, site, name, rate

        yield from follow(graph.entries[self._origin], self._origin, 1.0)
        for component in graph.nodes:
            for site, requests in arriving[component].items():
                yield from follow(graph.edges.get(component, ()), site, requests)

    def _cost(self, edge: Edge, site: str) -> float:
        if edge.only is None:
            return self._best[edge.component][site]
        return self._graph.nodes[edge.component][edge.only].links_s[site] + self._through[edge.component][edge.only]

    def _cheapest(self, component: str, site: str) -> float:
        best: float = min(map(add, self._links[component][site], self._open[component]))
        if best < DOWN_S:
            return best
        costs = self.costs(component, site)
        return sum(share * costs[name] for name, share in self._overflow(component, site).items())

    def _overflow(self, component: str, site: str) -> dict[str, float]:
        """With no room anywhere: the users' own replicas if they are up, or else all that are, by their capacity."""
        nodes, costs = self._graph.nodes[component], self.costs(component, site)
        bound = min(costs.values()) + DOWN_S / 2
        up = {name: node for name, node in nodes.items() if costs[name] < bound}
        chosen = {name: node for name, node in up.items() if node.site == self._origin} or up
        return _normalised({name: min(max(n.capacity_per_s, _EPSILON), 1 / _EPSILON) for name, n in chosen.items()})


def _normalised(weights: Mapping[str, float]) -> dict[str, float]:
    total = sum(weights.values())
    return {name: weight / total for name, weight in weights.items()} if total else {}


def _tightest(calls: Sequence[_Calls], room: _Room) -> float:
    """The share of the demand that fills the first replica. Those that are already full take overflow and writes."""
    loads: dict[ReplicaId, float] = defaultdict(float)
    for edge, _, replica, rate in calls:
        loads[edge.component, replica] += rate
    return min((room[key] / load for key, load in loads.items() if load and room[key] > _EPSILON), default=math.inf)


def _demand(graph: Graph, site: str) -> dict[str, float]:
    """The calls a second that one site's users bring to each component."""
    rates = dict.fromkeys(graph.nodes, 0.0)
    for edge in graph.entries[site]:
        rates[edge.component] += edge.calls
    for component in graph.nodes:
        for edge in graph.edges.get(component, ()):
            rates[edge.component] += rates[component] * edge.calls
    return rates


def _hops(graph: Graph) -> Iterator[Hop]:
    for site, edges in graph.entries.items():
        yield from ((edge.caller, site, edge.component) for edge in edges)
    for caller, edges in graph.edges.items():
        yield from ((caller, node.site, edge.component) for node in graph.nodes[caller].values() for edge in edges)


def _targets(
    graph: Graph, links: _Links, ledger: _Ledger, flows: Mapping[Hop, Mapping[str, float]], tolerance: float
) -> Iterator[tuple[Hop, Target]]:
    unlimited = _Combination(graph, links, "", defaultdict(lambda: math.inf), tolerance)
    hops = list(dict.fromkeys(_hops(graph)))
    rooms = {site: ledger.room(site) for site in {site for _, site, _ in hops}}
    # A hop that the plan sends nothing through still sees stray calls. They go where one more call would.
    next_best = {site: _Combination(graph, links, site, room, tolerance) for site, room in rooms.items()}
    for hop in hops:
        _, site, component = hop
        shares = _normalised(flows.get(hop, {})) or next_best[site].choose(component, site)
        full = frozenset(name for name in graph.nodes[component] if rooms[site][component, name] <= _EPSILON)
        yield hop, Target(shares, unlimited.costs(component, site), full)
