"""Route plans, by push and by pull."""

import grpc

from robinhood._rpc import protocol
from robinhood._rpc import rbc_pb2 as pb
from robinhood._wire.reports import WorkerReport
from robinhood.routing._messages import RoutePlan, decode
from tests.support.rbc import RbcServer, rbc_client, route_report, sender
from tests.support.waiting import eventually


def components(plans):
    return {component for plan in plans for (_, _, component), _ in decode(plan, RoutePlan).routes}


def test_plans_are_pushed_to_the_applications_own_controllers(server, app):
    ours, theirs = [], []
    with (
        rbc_client(server, app=app) as busy,
        rbc_client(server, app=app, server_id="idle") as idle,
        rbc_client(server, app=f"not {app}") as stranger,
    ):
        idle.watch_routes(ours.append)
        stranger.watch_routes(theirs.append)
        eventually(lambda: busy.send([route_report("db")]) or len(ours) >= 2)
        eventually(lambda: busy.send([route_report("db")]) or server.metric("robinhood_fleet_route_share", app=app))
    assert (components(ours), theirs) == ({"db"}, [])


def test_a_plan_comes_with_the_counts_only_when_it_is_asked_for(server, app):
    with rbc_client(server, app=app) as client, grpc.insecure_channel(server.address) as channel:
        call = channel.unary_unary(f"/{protocol.SERVICE}/{protocol.GET_COUNTS}", None, pb.Counts.FromString)

        def pull(with_routes):
            client.send([route_report("db")])
            request = pb.CountsRequest(sender=sender(app=app), with_routes=with_routes)
            return call(request.SerializeToString(), timeout=30).routes.plan

        assert components([eventually(lambda: pull(True))]) == {"db"}
        assert pull(False) == b""


def test_plans_come_from_the_standby_only_while_the_first_server_is_away(server, app):
    plans = []
    with RbcServer() as first, rbc_client(first, server, app=app) as client:

        def hears_of(component):
            with rbc_client(first, app=app) as to_first, rbc_client(server, app=app) as to_standby:
                to_first.send([route_report("first")])
                to_standby.send([route_report("standby")])
            client.counts()
            return components(plans[-1:]) == {component}

        client.watch_routes(plans.append)
        eventually(lambda: hears_of("first"))
        first.kill()
        eventually(lambda: hears_of("standby"))
        first.start()
        eventually(lambda: hears_of("first"))


def test_plans_come_from_the_standby_while_the_first_server_refuses_the_application(server, app):
    plans = []
    with RbcServer("--max-apps", 1) as first:
        with rbc_client(first, app="another") as another:
            eventually(another.counts)
        with rbc_client(first, server, app=app) as client:
            client.watch_routes(plans.append)
            eventually(lambda: client.send([route_report("db")]) or plans)
            assert components(plans) == {"db"}
            assert eventually(client.counts)
            assert client.server == server.address

            first.kill()
            first.start()
            eventually(lambda: client.counts() and client.server == first.address)


def test_malformed_measurements_are_counted_and_spoil_no_plan(server, app):
    plans = []
    with rbc_client(server, app=app) as client:
        client.watch_routes(plans.append)
        client.send([WorkerReport(routing=b"\x01junk")])
        eventually(lambda: client.send([route_report("db")]) or plans)
    assert server.metric("robinhood_rbc_server_discarded_route_measurements_total", app=app) == 1
