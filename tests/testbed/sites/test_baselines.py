import asyncio
import time
from statistics import fmean

import pytest

from robinhood.routing import Replica
from testbed.sites.baselines import LeastLoaded, Nearest, Redirect

EAST, WEST = OPTIONS = [Replica(site, site, site) for site in ("east", "west")]
REPLICAS = {"db": OPTIONS}


async def refuse_east(replica):
    if replica is EAST:
        raise ConnectionRefusedError
    return replica


def test_nearest_is_blind():
    with pytest.raises(ConnectionRefusedError):
        asyncio.run(Nearest(REPLICAS, "east").acall("db", refuse_east, read_only=True))


@pytest.mark.parametrize("router", [LeastLoaded(REPLICAS), Redirect(REPLICAS, "east")], ids=type)
def test_the_measuring_baselines_retry_reads(router):
    assert {asyncio.run(router.acall("db", refuse_east, read_only=True)) for _ in range(20)} == {WEST}


def test_least_loaded_weighs_latency_by_load_and_ejects_a_failure():
    router = LeastLoaded(REPLICAS)
    for replica, delay_s in ((EAST, 0.01), (WEST, 0.035)):
        router.begin("db", replica)
        router.end("db", replica, delay_s, 100, failed=False)
    picks = []
    for _ in range(4):
        picks.append(router.pick("db", OPTIONS, 100))
        router.begin("db", picks[-1])
    assert picks == [EAST, EAST, EAST, WEST]
    router.end("db", EAST, 0.001, 100, failed=True)
    assert (router.pick("db", OPTIONS, 101), router.pick("db", OPTIONS, 110)) == (WEST, EAST)


@pytest.mark.parametrize(("east_s", "capacity_per_s", "share"), [(0.01, 5000, 0), (0.5, 5000, 1), (0.5, 1300, 0.3)])
def test_redirect_moves_requests_up_to_the_other_sites_spare_capacity(east_s, capacity_per_s, share):
    router, start_s = Redirect(REPLICAS, "east"), time.monotonic()
    router.capacity_per_s = capacity_per_s
    router.end("db", EAST, east_s, start_s, failed=False)
    router.end("db", WEST, 0.05, start_s, failed=False)
    moved = [router.pick("db", OPTIONS, start_s + number / 1000) is WEST for number in range(20_000)]
    assert fmean(moved[10_000:]) == pytest.approx(share, abs=0.03)
