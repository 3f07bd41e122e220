"""What routing costs a caller, and what planning costs the RBC server. Prints a Markdown table.

python benchmarks/routing_cost.py
"""

import math
import random
import time
import timeit
from collections.abc import Callable

import httpx

from robinhood.routing import Router
from robinhood.routing._messages import Measurement, ReplicaTally, Report, encode
from robinhood.routing._planning.coordinator import Coordinator
from robinhood.routing._planning.planner import Edge, Graph, Node, solve
from robinhood.routing.httpx import RoutingTransport
from testbed.reports.scores import markdown_table

SITES = [f"site-{number}" for number in range(5)]
COMPONENTS = [f"component-{number}" for number in range(50)]
RATE_PER_S = 100


def best_s(work: Callable[[], object], number: int) -> float:
    return min(timeit.repeat(work, timer=time.process_time, number=number, repeat=5)) / number


def call_costs() -> list[tuple[str, float]]:
    """Each includes its share of summing up and planning once a window."""
    router = Router({"db": {"replicas": {site: f"http://{site}" for site in SITES[:3]}}}, site=SITES[0])
    dispatcher = router._dispatchers["db"]

    def route() -> None:
        with router.route("db", read_only=True):
            pass

    answer = httpx.MockTransport(lambda _: httpx.Response(200))
    plain, routed = httpx.Client(transport=answer), httpx.Client(transport=RoutingTransport(router, transport=answer))
    httpx_s = best_s(lambda: plain.get("http://db/"), 2000)
    return [
        ("`with router.route(...)`: choosing a replica and recording the outcome", best_s(route, 100_000)),
        ("`router.call(..., read_only=True)`", best_s(lambda: router.call("db", id, read_only=True), 100_000)),
        ("What the transport adds to an httpx request", best_s(lambda: routed.get("http://db/"), 2000) - httpx_s),
        ("For comparison: that request in httpx itself, with no network", httpx_s),
        ("Choosing alone", best_s(lambda: dispatcher.pick(0.0, True), 100_000)),
    ]


def random_edges(rng: random.Random) -> dict[str, list[Edge]]:
    """Every component is called by up to two earlier ones, so the graph is no tree."""
    edges: dict[str, list[Edge]] = {component: [] for component in COMPONENTS}
    for position, component in enumerate(COMPONENTS[1:], 1):
        callers = rng.sample(COMPONENTS[:position], min(position, 2))
        for caller in callers:
            edges[caller].append(Edge(caller, component, 1 / len(callers)))
    return edges


def planner_cost(capacity_per_s: float) -> float:
    rng = random.Random(1)
    nodes = {
        component: {
            site: Node(
                site,
                rng.uniform(0.001, 0.05),
                {other: rng.uniform(0.01, 0.1) * (other != site) for other in SITES},
                capacity_per_s * rng.uniform(0.2, 1.8),
            )
            for site in SITES
        }
        for component in COMPONENTS
    }
    graph = Graph(nodes, random_edges(rng), {site: [Edge("", COMPONENTS[0], RATE_PER_S)] for site in SITES})
    return best_s(lambda: solve(graph, tolerance=0.6), 1)


def round_cost() -> float:
    """A router for each component at each site reports, and the coordinator plans."""
    edges = {"": [Edge("", COMPONENTS[0], 1)]} | random_edges(random.Random(1))
    tallies = [ReplicaTally(site, site, sent=10, finished=10, total_s=0.1, squares_s2=0.002) for site in SITES]
    routers = [(caller, site) for caller in edges for site in SITES]
    payloads = [
        encode(Report(n, 0.5, [Measurement(caller, site, e.component, 0.5, tallies, calls=50) for e in edges[caller]]))
        for n, (caller, site) in enumerate(routers)
    ]
    coordinator, clock = Coordinator(), iter(range(100))

    def one_round() -> None:
        now_s = next(clock)
        for payload in payloads:
            coordinator.observe(payload, now_s)
        coordinator.plan(now_s)

    return best_s(one_round, 1)


def main() -> None:
    rows = [[what, f"{1e6 * cost_s:.1f} µs"] for what, cost_s in call_costs()]
    size = f"{len(COMPONENTS)} components on {len(SITES)} sites"
    for what, cost_s in (
        (f"Planning {size}, with room everywhere", planner_cost(math.inf)),
        ("The same, with nearly every replica filled to its capacity", planner_cost(RATE_PER_S)),
        ("A whole round of the coordinator for that graph, with room everywhere", round_cost()),
    ):
        rows.append([what, f"{1e3 * cost_s:.0f} ms"])
    print(markdown_table(["Step", "CPU time"], rows))


if __name__ == "__main__":
    main()
