import asyncio
from http.cookies import SimpleCookie

import pytest
from hypothesis import given
from hypothesis import strategies as st

from robinhood.routing import Router

names = st.text(min_size=1, max_size=20).filter(str.isprintable)


def name(replica):
    return replica.name


def refuse_east(replica):
    if replica.name == "east":
        raise ConnectionRefusedError
    return replica.name


def spread_router():
    replicas = {f"r{number}": {"address": "here", "site": "east"} for number in range(8)}
    return Router({"db": {"replicas": replicas, "stateful": True}}, site="east", window="60s")


def test_a_session_stays_on_its_first_replica_here_and_in_the_next_service():
    router, next_service = spread_router(), spread_router()
    with router.session() as session:
        (chosen,) = {router.call("db", name, read_only=True) for _ in range(100)}
    with next_service.session(session.header.encode()):
        assert {next_service.call("db", name) for _ in range(100)} == {chosen}
    assert len({router.call("db", name) for _ in range(100)}) > 1


def test_concurrent_sessions_do_not_mix_and_parallel_calls_of_one_agree():
    router = spread_router()

    async def send(replica):
        await asyncio.sleep(0)
        return replica.name

    async def visit():
        async with router.session():
            return set(await asyncio.gather(*(router.acall("db", send) for _ in range(5))))

    async def visits():
        return await asyncio.gather(*(visit() for _ in range(30)))

    seen = asyncio.run(visits())
    assert {len(replicas) for replicas in seen} == {1}
    assert len(set().union(*seen)) > 1


@pytest.mark.parametrize(
    "header",
    ["v1&db:http%3A//elsewhere", "v1&db:", "v1&other:west", "v2&db:west", "v1&db:west" + "&" * 9000, b"\xff", ""],
)
def test_a_header_counts_only_if_it_names_a_configured_replica(make_router, header):
    router = make_router(stateful=True)
    with router.session(header) as session:
        assert session.header == "v1"
        assert router.call("db", name) == "east"


def test_a_header_cannot_steer_a_stateless_component_or_a_write(make_router):
    for router in (make_router(), make_router(stateful=True, primary="east")):
        with router.session("v1&db:west"):
            assert router.call("db", name) == "east"


def test_only_a_sessions_first_read_may_be_retried_elsewhere(make_router):
    router = make_router(stateful=True)
    with router.session() as session:
        assert router.call("db", refuse_east, read_only=True) == "west"
    assert session.header == "v1&db:west"
    with router.session("v1&db:east"), pytest.raises(ConnectionRefusedError):
        router.call("db", refuse_east, read_only=True)


def test_a_session_reads_its_own_writes_from_the_primary(make_router):
    router = make_router(stateful=True, primary="west")
    with router.session():
        assert [router.call("db", name, read_only=read_only) for read_only in (True, False, True)] == [
            "east",
            "west",
            "west",
        ]


@given(names, names)
def test_any_name_survives_a_header_and_a_cookie(component, replica):
    replicas = {"here": "a", replica: {"address": "b", "site": "there"}}
    router = Router({component: {"replicas": replicas, "stateful": True, "primary": replica}}, site="here")
    with router.session() as session:
        router.call(component, name)
    with router.session(SimpleCookie(f"routes={session.header}")["routes"].value):
        assert router.call(component, name, read_only=True) == replica
