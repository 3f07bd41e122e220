"""Processes of the release that has version 1 of the protocols, beside those of this one."""

import pytest

from robinhood import Cache
from tests.support import released, servers
from tests.support.controller import ControllerProcess, Worker
from tests.support.rbc import RbcServer
from tests.support.waiting import eventually

WORKER = """
import sys, time
from robinhood import Cache
cache = Cache.from_config(sys.argv[1])
print(cache.backend("a").get("new"), cache.backend("a").get("old", lambda _: "from the old worker"))
for number in range(100_000):
    with cache.request():
        cache.backend("b").get(number, lambda _: time.sleep(0.002))
"""
CONTROLLER = """
import sys
from robinhood.control.commands import controller
controller(sys.argv[1])
"""


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return released.unpack(tmp_path_factory.mktemp("release"))


@pytest.fixture
def rbc():
    with RbcServer() as server:
        yield server


def settings(rbc):
    return f'memory = "64MB"\ninterval = "200ms"\nrbc_server = "{rbc.address}"\n[backends.a]\n[backends.b]'


def fleet_blames_b(controller):
    status = controller.answers()
    return status and status.counts_from == "rbc-server" and status.backends["b"].rbc_share == 1


def test_an_old_worker_shares_entries_and_reports_to_a_new_controller(release, rbc, short_dir):
    with ControllerProcess(short_dir, settings(rbc)) as controller, Cache.from_config(controller.file) as cache:
        eventually(lambda: cache.backend("a").set("new", "hello"))
        with released.running(release, WORKER, controller.file) as worker:
            assert worker.stdout.readline() == "hello from the old worker\n"
            assert cache.backend("a").get("old") == "from the old worker"
            eventually(lambda: fleet_blames_b(controller), timeout_s=60)


def test_an_old_controller_serves_a_new_worker_and_a_new_rbc_server(release, rbc, short_dir):
    files = ControllerProcess(short_dir, settings(rbc))
    with released.running(release, CONTROLLER, files.file), Worker(files.config, blocking="b") as worker:
        eventually(lambda: fleet_blames_b(files), timeout_s=60)
        eventually(lambda: worker.advice.rbc_shares == {"b": 1})
        eventually(lambda: rbc.metric("robinhood_fleet_controllers") == 1)


APP_SERVER = """
import sys
from robinhood import Cache
backend = Cache(memory="8MB", invalidation={"redis": sys.argv[1]}, client={"timeout": "20s"}).backend("a")
for line in sys.stdin:
    print(eval(line))
"""


def test_old_and_new_app_servers_understand_each_others_notices(release):
    def old(call):
        print(call, file=process.stdin, flush=True)
        return process.stdout.readline().strip()

    with (
        servers.redis() as stream,
        released.running(release, APP_SERVER, url := f"redis://{stream.address}") as process,
        Cache(memory="8MB", invalidation={"redis": url}, client={"timeout": "20s"}) as cache,
    ):
        new, kept = cache.backend("a"), "sorted(backend.get_many([*'abc']))"
        old("backend.get_many([*'abc'], dict.fromkeys)"), new.get_many(["b", "c"], dict.fromkeys)
        new.set("a", 1)
        eventually(lambda: old(kept) == "['b', 'c']")
        old("backend.set('b', 1)")
        eventually(lambda: list(new.get_many(["a", "b", "c"])) == ["a", "c"])
