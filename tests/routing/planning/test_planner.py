import itertools
import math
from collections import defaultdict

import pytest
from hypothesis import given
from hypothesis import strategies as st

from robinhood.routing._planning.planner import DOWN_S, Edge, Graph, Node, solve

SITES = "ABC"
unlimited = st.just(math.inf)
delays = st.integers(1, 200).map(lambda ms: ms / 1000)


def node(site, delay_ms, capacity_per_s=math.inf, link_ms=20):
    return Node(site, delay_ms / 1000, {other: link_ms / 1000 * (other != site) for other in SITES}, capacity_per_s)


def one_backend(replicas, tolerance=0.0, **rates):
    entries = {site: [Edge("", "db", rate)] for site, rate in rates.items()}
    targets = solve(Graph({"db": replicas}, {}, entries), tolerance).targets
    return {site: targets["", site, "db"].shares for site in rates}


@st.composite
def graphs(draw, shared_callees=False, capacities=unlimited, origins="A"):
    names = [f"c{number}" for number in range(draw(st.integers(1, 4)))]
    nodes = {
        name: {
            site: Node(site, draw(delays), {s: draw(delays) * (s != site) for s in SITES}, draw(capacities))
            for site in draw(st.lists(st.sampled_from(SITES), min_size=1, unique=True))
        }
        for name in names
    }
    edges = defaultdict(list)
    for position, name in enumerate(names[1:], 1):
        callers = st.lists(st.sampled_from(names[:position]), min_size=1, max_size=1 + shared_callees, unique=True)
        for caller in draw(callers):
            edges[caller].append(Edge(caller, name, draw(st.sampled_from([0.25, 1, 3]))))
    return Graph(nodes, dict(edges), {site: [Edge("", "c0", 100)] for site in origins})


def total_delay_s(graph, shares_of):
    """The score: every call's link and replica, weighted by how often a request from A makes it."""

    def cost_s(edge, site):
        return edge.calls * sum(
            share * (there.links_s[site] + there.delay_s + sum(cost_s(e, there.site) for e in calls))
            for name, share in shares_of(edge.caller, site, edge.component).items()
            for there, calls in [(graph.nodes[edge.component][name], graph.edges.get(edge.component, ()))]
        )

    return cost_s(graph.entries["A"][0], "A")


def planned_delay_s(graph):
    targets = solve(graph).targets
    return total_delay_s(graph, lambda *hop: targets[hop].shares)


def combinations_from_best(graph):
    """Brute force: (score, a site for every component)."""
    chosen = [dict(zip(graph.nodes, sites, strict=True)) for sites in itertools.product(*graph.nodes.values())]
    scored = [(total_delay_s(graph, lambda _, __, component, c=c: {c[component]: 1}), c) for c in chosen]
    return sorted(scored, key=lambda pair: pair[0])


def test_the_fast_replica_is_filled_and_the_rest_crosses_the_link():
    assert one_backend({"A": node("A", 5, 60), "B": node("B", 5, 80)}, A=100)["A"] == pytest.approx(
        {"A": 0.6, "B": 0.4}
    )


def test_a_slowed_replica_keeps_only_what_the_other_cannot_take():
    assert one_backend({"A": node("A", 50, 60), "B": node("B", 5, 80)}, A=100)["A"] == pytest.approx(
        {"A": 0.2, "B": 0.8}
    )


def test_guests_get_only_what_a_sites_own_users_leave():
    shares = one_backend({"A": node("A", 500, 10), "B": node("B", 5, 100)}, A=100, B=70)
    assert shares == {"A": pytest.approx({"A": 0.7, "B": 0.3}), "B": pytest.approx({"B": 1})}


def test_two_sites_share_a_thirds_spare_capacity():
    shares = one_backend({"A": node("A", 500), "B": node("B", 500), "C": node("C", 5, 100)}, A=100, B=100)
    assert (shares["A"]["C"], shares["B"]["C"]) == pytest.approx((0.5, 0.5))


def test_a_replica_that_is_down_gets_nothing_even_when_the_other_is_full():
    down = Node("A", 0.005, dict.fromkeys(SITES, DOWN_S))
    assert one_backend({"A": down, "B": node("B", 5, 10)}, A=100)["A"] == {"B": 1}


def test_near_ties_share_the_load_but_never_take_it_from_home():
    replicas = {"B": node("B", 5), "C": node("C", 6)}
    assert one_backend(replicas, 0.5, A=100)["A"] == pytest.approx({"B": 0.5, "C": 0.5}, abs=0.05)
    assert one_backend(replicas | {"A": node("A", 24)}, 0.5, A=100)["A"] == {"A": 1}


@pytest.mark.parametrize(("calls", "logic_site"), [(0.5, "A"), (3, "B")])
def test_logic_follows_a_database_that_it_calls_often(calls, logic_site):
    nodes = {"logic": {"A": node("A", 5), "B": node("B", 5)}, "db": {"A": node("A", 500), "B": node("B", 5)}}
    targets = solve(Graph(nodes, {"logic": [Edge("logic", "db", calls)]}, {"A": [Edge("", "logic", 100)]})).targets
    assert targets["", "A", "logic"].shares == {logic_site: 1}
    assert targets["logic", logic_site, "db"].shares == {"B": 1}


def test_writes_draw_logic_to_the_primary():
    nodes = {name: {"A": node("A", 5), "B": node("B", 5)} for name in ("logic", "db")}
    graph = Graph(nodes, {"logic": [Edge("logic", "db", 2, only="B")]}, {"A": [Edge("", "logic", 100)]})
    assert solve(graph).targets["", "A", "logic"].shares == {"B": 1}


@given(graphs())
def test_on_a_tree_the_plan_scores_as_the_best_of_all_combinations(graph):
    assert planned_delay_s(graph) == pytest.approx(combinations_from_best(graph)[0][0])


@given(graphs(shared_callees=True))
def test_with_shared_callees_no_combination_beats_the_plan(graph):
    assert planned_delay_s(graph) <= combinations_from_best(graph)[0][0] + 1e-9


@given(graphs(), st.randoms(use_true_random=True))
def test_filling_matches_brute_force_from_best_to_worst(graph, rng):
    visits = {"c0": 1}
    for edge in sorted(itertools.chain(*graph.edges.values()), key=lambda edge: edge.component):
        visits[edge.component] = visits[edge.caller] * edge.calls
    # Enough room in all, though in no single replica; and no two combinations tie.
    nodes = {
        component: {
            name: Node(n.site, n.delay_s + rng.random() / 1e4, n.links_s, rng.uniform(1, 1.5) * demand / len(replicas))
            for name, n in replicas.items()
        }
        for component, replicas in graph.nodes.items()
        for demand in [100 * visits[component]]
    }
    graph = Graph(nodes, graph.edges, graph.entries)
    loads, left = {(component, name): 0.0 for component in nodes for name in nodes[component]}, 100.0
    for _, sites in combinations_from_best(graph):
        taken = min(left, *((nodes[c][s].capacity_per_s - loads[c, s]) / visits[c] for c, s in sites.items()))
        left -= taken
        for component, site in sites.items():
            loads[component, site] += taken * visits[component]

    solution = solve(graph)
    assert {key: solution.own_per_s[key] + solution.guests_per_s[key] for key in loads} == pytest.approx(
        loads, abs=1e-6
    )


@given(graphs(shared_callees=True, capacities=st.floats(0, 400), origins=SITES), st.sampled_from([0, 0.6]))
def test_every_call_goes_somewhere_whatever_the_capacities(graph, tolerance):
    solution = solve(graph, tolerance)
    for (_, _, component), target in solution.targets.items():
        assert sum(target.shares.values()) == pytest.approx(1)
        assert target.shares.keys() <= graph.nodes[component].keys()
    entering = sum(solution.own_per_s["c0", name] + solution.guests_per_s["c0", name] for name in graph.nodes["c0"])
    assert entering == pytest.approx(300)
