"""The whole loop against queues, in virtual time: nothing here is told a delay or a capacity."""

import pytest

from tests.support.routed_service import Server, Service

with_and_without_coordinator = pytest.mark.parametrize("central", [True, False], ids=["fleet", "alone"])


def three_tiers(calls=("search", "db"), **options):
    kinds = {"logic": (0.002, 1000), "search": (0.04, 4), "db": (0.015 / calls.count("db"), 4)}
    servers = {
        name: {site: Server(*kind) for site in "AB"} for name, kind in kinds.items() if name in ("logic", *calls)
    }
    return Service(servers, {"A": 50, "B": 50}, {"": ["logic"], "logic": calls}, **options)


@with_and_without_coordinator
def test_the_split_settles_at_60_40_and_at_20_80_when_the_near_replica_slows(central):
    """Random arrivals at exactly a replica's capacity would queue without end, so the better one runs just under it."""
    near, far = Server(0.005, rate=60), Server(0.005, rate=80)
    service = Service({"db": {"A": near, "B": far}}, {"A": 100}, link_s=0.02, central=central)
    for service_s, better, capacity in ((0.005, "A", 0.6), (0.05, "B", 0.8), (0.005, "A", 0.6)):
        near.service_s = service_s
        service.run(10)
        settled = service.run(40)
        assert 0.9 * capacity < service.share(settled, "db", better) < 1.02 * capacity
        assert service.latency_s(settled, 99) < 0.3


@with_and_without_coordinator
@pytest.mark.parametrize("link_s", [0.002, 0.07])
def test_with_no_fault_calls_stay_home_and_probes_are_few(central, link_s):
    service = three_tiers(central=central, link_s=link_s)
    span = service.run(30)
    for component in service.servers:
        assert min(service.shares(span, component, "A", "A")) >= 0.95
    assert 0.01 < service.probe_share(span) < 0.05


@with_and_without_coordinator
def test_only_the_slow_components_calls_move_and_they_come_back(central):
    service = three_tiers(central=central)
    calm = service.run(40)
    service.servers["db"]["A"].service_s = 0.1
    service.run(4)
    slow = service.run(40)
    service.servers["db"]["A"].service_s = 0.015
    service.run(25)
    recovered = service.run(4)
    assert max(service.shares(slow, "db", "A")) < 0.05
    assert min(service.share(span, "search", "A", "A") for span in (calm, slow)) > 0.995
    assert service.share(slow, "logic", "A", "A") > 0.95
    assert service.latency_s(slow, 90, "B") < 1.1 * service.latency_s(calm, 90, "B")
    assert service.share(recovered, "db", "A", "A") > 0.95


@with_and_without_coordinator
def test_a_replica_that_slows_all_at_once_hardly_shows_in_the_p99(central):
    service = three_tiers(central=central)
    calm = service.run(20)
    service.servers["db"]["A"].service_s = 0.1
    assert service.latency_s(service.run(24), 99) < 1.35 * service.latency_s(calm, 99)


def test_chatty_logic_moves_to_the_healthy_database_so_that_requests_cross_the_link_once():
    service = three_tiers(calls=("db",) * 4, link_s=0.04)
    service.run(10)
    service.servers["db"]["A"].dead = True
    service.run(10)
    span = service.run(10)
    assert service.share(span, "logic", "B", "A") > 0.95
    assert service.latency_s(span, 90, "A") < 2 * service.link_s


@with_and_without_coordinator
def test_a_dead_replica_is_left_at_once_and_ramped_up_when_it_returns(central):
    service = three_tiers(central=central)
    service.run(5)
    service.servers["db"]["A"].dead = True
    first, rest = service.run(0.1), service.run(10)
    service.servers["db"]["A"].dead = False
    shares = service.shares(service.run(24), "db", "A", "A")
    assert service.failures((first[0], rest[1])) == 0
    assert service.share(rest, "db", "A") == 0
    assert sum(0.05 < share < 0.9 for share in shares) >= 3
    assert shares[-1] == 1


def test_a_replica_that_hangs_is_left_long_before_its_calls_time_out():
    service = three_tiers()
    service.run(5)
    service.servers["db"]["A"].hung = True
    service.run(0.5)
    assert service.share(service.run(10), "db", "A") == 0


def test_a_replica_that_fails_quickly_now_and_then_does_not_look_good():
    service = three_tiers()
    service.run(5)
    service.servers["db"]["A"].error_share = 0.3
    service.run(10)
    assert service.share(service.run(15), "db", "A", "A") < 0.25


def test_rare_errors_move_little():
    service = three_tiers()
    service.servers["db"]["A"].error_share = 0.005
    assert service.share(service.run(40), "db", "A", "A") > 0.95


@pytest.mark.parametrize("fault", [("service_s", 0.5), ("dead", True)], ids=["slow", "dead"])
def test_with_no_read_only_calls_nothing_is_probed_yet_traffic_leaves_and_returns(fault):
    near = Server(0.01)
    service = Service({"db": {"A": near, "B": Server(0.01)}}, {"A": 40}, read_only=False, central=False)
    service.run(5)
    setattr(near, *fault)
    service.run(5)
    assert service.share(service.run(15), "db", "A") < 0.05
    near.service_s, near.dead = 0.01, False
    service.run(50)
    assert service.share(service.run(5), "db", "A") > 0.95
    assert service.probe_share((0, service.now_s)) == 0


@with_and_without_coordinator
def test_many_routers_do_not_stampede(central):
    """Either of the other replicas would collapse under all of A's calls."""
    replicas = {site: Server(0.04, workers=7) for site in "ABC"}
    service = Service({"db": replicas}, {"A": 130, "B": 50, "C": 50}, routers=12, central=central)
    calm = service.run(8)
    replicas["A"].service_s = 0.6
    onset, settled = service.run(8), service.run(12)
    for site in "BC":
        assert max(service.shares((onset[0], settled[1]), "db", site, "A")) < 0.7
        assert service.latency_s(settled, 90, site) < 1.25 * service.latency_s(calm, 90, site)
    assert service.share(settled, "db", "A", "A") < 0.15


def test_a_site_keeps_its_replica_usable_when_the_others_overload_cannot_all_be_taken():
    replicas = {"A": Server(0.01, workers=2), "B": Server(0.01, workers=2)}
    service = Service({"db": replicas}, {"A": 120, "B": 120})
    service.run(5)
    replicas["A"].service_s = 0.06
    service.run(10)
    span = service.run(15)
    assert service.share(span, "db", "B", "B") > 0.95
    assert service.latency_s(span, 90, "B") < service.latency_s(span, 90, "A") / 20


def test_routers_carry_on_when_the_coordinator_goes_away_in_the_middle_of_a_fault():
    service = three_tiers()
    service.run(5)
    service.servers["db"]["A"].service_s = 0.1
    service.run(6)
    service.central = False
    assert service.share(service.run(10), "db", "A") < 0.05
    service.servers["db"]["A"].service_s = 0.015
    service.run(25)
    assert service.share(service.run(4), "db", "A", "A") > 0.95
