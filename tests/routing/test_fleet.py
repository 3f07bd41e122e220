"""Routers, real controllers and a real RBC server."""

from contextlib import ExitStack, suppress

import pytest

from robinhood._wire.reports import Advice
from robinhood.routing import Router
from robinhood.routing._messages import Route, RoutePlan, encode
from tests.support.controller import ControllerProcess
from tests.support.rbc import RbcServer
from tests.support.waiting import eventually

SETTINGS = """
rbc_server = "{}"

[routing]
site = "east"
window = "200ms"
ramp = "1s"
components.db.replicas = {{ east = "here", west = "there" }}
"""


def share(router, replica):
    return router.stats()["db"][replica].share


def test_one_routers_measurements_move_another_which_carries_on_alone_without_the_server(short_dir):
    def has_left(router, dead):
        """Reads on with the busy router while one replica refuses its calls."""

        def send(replica):
            if replica.name == dead:
                raise ConnectionRefusedError

        with suppress(ConnectionRefusedError):
            busy.call("db", send, read_only=True)
        return share(router, dead) < 0.1

    with ExitStack() as stack:
        server = stack.enter_context(RbcServer())
        controller = stack.enter_context(ControllerProcess(short_dir, SETTINGS.format(server.address)))
        busy, idle = (stack.enter_context(Router.from_config(controller.file)) for _ in range(2))
        idle.call("db", str)

        eventually(lambda: has_left(idle, "east"), timeout_s=50)
        assert idle.stats()["db"]["east"].failures == 0

        server.kill()
        eventually(lambda: has_left(busy, "west"), timeout_s=50)


@pytest.mark.parametrize(
    "plan",
    [b"\x01junk", b"\x02", encode(RoutePlan(1, [(("", "east", "db"), Route({"not configured": 1.0}))]))],
    ids=["malformed", "newer", "foreign"],
)
def test_a_plan_that_cannot_be_used_changes_nothing(make_router, plan):
    router = make_router()
    router._advise(Advice(routing=plan))
    assert share(router, "east") == 1


def test_a_plan_that_is_only_repeated_runs_out(make_router):
    router, advice = (
        make_router("100ms"),
        Advice(routing=encode(RoutePlan(1, [(("", "east", "db"), Route({"west": 1.0}))]))),
    )
    router._advise(advice)
    assert share(router, "west") == 1

    def back_home():
        router._advise(advice)
        router.call("db", str)
        return share(router, "east") > 0.5

    eventually(back_home)
