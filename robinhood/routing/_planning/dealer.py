"""Dealer's loop, once a window: learn the graph, update the estimates, plan, damp. No I/O and no clock.

The coordinator runs it on the measurements of every router. Each router also runs it on its own, to fall back on.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

from robinhood.routing._messages import Hop, Measurement, Route
from robinhood.routing._planning.call_graph import CallGraph
from robinhood.routing._planning.damping import damp, recent_shares
from robinhood.routing._planning.planner import Graph, ReplicaId, solve
from robinhood.routing._planning.replica_model import Path, ReplicaModel

# See `solve`.
_TOLERANCE = 0.6
# What damping may leave of a share that has moved away.
_ROUNDING = 1e-9


class Dealer:
    def __init__(self) -> None:
        self.routes: dict[Hop, Route] = {}
        self._graph = CallGraph()
        self._replicas: dict[str, dict[str, ReplicaModel]] = {}
        self._wait_s: dict[Hop, float] = {}

    def update(self, current: Sequence[Measurement], fresh: Sequence[Measurement]) -> None:
        """Plan again. `current` has each router's newest measurement; `fresh`, all that were not passed before."""
        self._graph.learn(current)
        finished_per_s = self._survey(current)
        self._sample(fresh)
        for component, replicas in self._replicas.items():
            usual_s = _usual_s(replicas)
            for name, replica in replicas.items():
                site = replica.site if replica.site in replica.paths else next(iter(replica.paths))
                others = (other.cost_s(site, usual_s) for other in replicas.values() if other is not replica)
                replica.close_window(finished_per_s[component, name], min(others, default=math.inf))
        self._plan(current)

    def delay_s(self, site: str, component: str, name: str) -> float | None:
        """How long a call from `site` takes at present, without the calls that the replica makes in turn."""
        path = self._path(site, component, name)
        return None if path is None else path.delay.estimate_s

    def cost_s(self, site: str, component: str, name: str) -> float:
        """The same if the replica had no queue, or a guess at it."""
        replicas = self._replicas[component]
        return replicas[name].cost_s(site, _usual_s(replicas))

    def _path(self, site: str, component: str, name: str) -> Path | None:
        replica = self._replicas.get(component, {}).get(name)
        return None if replica is None else replica.paths.get(site)

    def _survey(self, current: Sequence[Measurement]) -> Mapping[ReplicaId, float]:
        """Keep a model of each replica and path that some router has, and no other. Returns their throughput."""
        replicas: dict[str, dict[str, ReplicaModel]] = defaultdict(dict)
        finished_per_s: dict[ReplicaId, float] = defaultdict(float)
        votes: dict[ReplicaModel, dict[str, int]] = defaultdict(lambda: defaultdict(int))
        for measured in current:
            known, found = self._replicas.get(measured.component, {}), replicas[measured.component]
            for tally in measured.tallies:
                if tally.replica not in found:
                    found[tally.replica] = known.get(tally.replica) or ReplicaModel(tally.site)
                    found[tally.replica].site = tally.site
                finished_per_s[measured.component, tally.replica] += tally.finished / measured.span_s
                # Only routers that have tried the replica lately know whether it is up.
                votes[found[tally.replica]][measured.site] += 1 if tally.down else -bool(tally.finished)
        for replica, sites in votes.items():
            replica.paths = {site: replica.paths.get(site) or Path() for site in sites}
            for site, balance in sites.items():
                replica.paths[site].down = balance > 0
        self._replicas = dict(replicas)
        return finished_per_s

    def _sample(self, fresh: Sequence[Measurement]) -> None:
        waits: dict[Hop, list[Measurement]] = defaultdict(list)
        for measured in fresh:
            if measured.waits:
                waits[measured.hop].append(measured)
        self._wait_s = {hop: wait_s for hop, wait_s in self._wait_s.items() if hop in self.routes}
        for hop, parts in waits.items():
            self._wait_s[hop] = sum(part.waited_s for part in parts) / sum(part.waits for part in parts)
        for caller, edges in self._graph.edges.items():
            for replica in self._replicas[caller].values():
                replica.downstream_s = sum(
                    edge.calls * self._wait_s.get((caller, replica.site, edge.component), 0.0) for edge in edges
                )
        for measured in fresh:
            for tally in measured.tallies:
                path = self._path(measured.site, measured.component, tally.replica)
                # An outage says nothing of how fast the replica will be once it is back.
                if path is not None and not tally.down:
                    downstream_s = self._replicas[measured.component][tally.replica].downstream_s
                    path.delay.add(tally.finished, tally.total_s, tally.squares_s2, downstream_s)

    def _plan(self, current: Sequence[Measurement]) -> None:
        sites = {replica.site for replicas in self._replicas.values() for replica in replicas.values()}
        sites.update(measured.site for measured in current)
        nodes = {}
        for component in self._graph.order:
            usual_s = _usual_s(self._replicas[component])
            nodes[component] = {name: model.node(sites, usual_s) for name, model in self._replicas[component].items()}
        solution = solve(Graph(nodes, self._graph.edges, self._graph.entries), _TOLERANCE)
        for (component, name), own_per_s in solution.own_per_s.items():
            replica = self._replicas[component][name]
            replica.own_per_s, replica.guests_per_s = own_per_s, solution.guests_per_s[component, name]
        by_hop: dict[Hop, list[Measurement]] = defaultdict(list)
        for measured in current:
            by_hop[measured.hop].append(measured)
        self.routes = {
            hop: Route(damp(recent_shares(self.routes.get(hop), by_hop[hop]), target), target.full)
            for hop, target in solution.targets.items()
            if hop in by_hop
        }
        routes = self.routes.items()
        used = {(hop[1:], name) for hop, route in routes for name, share in route.shares.items() if share > _ROUNDING}
        for component, replicas in self._replicas.items():
            for name, replica in replicas.items():
                for site, path in replica.paths.items():
                    path.used = ((site, component), name) in used


def _usual_s(replicas: Mapping[str, ReplicaModel]) -> float:
    return min((replica.base_s for replica in replicas.values() if replica.base_s is not None), default=0.0)
