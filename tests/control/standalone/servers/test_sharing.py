import os
import signal

import pytest

from robinhood import Cache
from robinhood._units import MB
from robinhood._wire.reports import Traffic, latency_bucket
from tests.support.controller import ControllerProcess, Worker, fill_memcached
from tests.support.rbc import blocked_by, worker_report
from tests.support.waiting import eventually

CALM = ("host", "guest", "other")


def settings(guest="", more=""):
    tables = "".join(f"[backends.{name}]\n" for name in ("busy", "default", "host", "other", "guest"))
    return f'memory = "64MB"\ninterval = "50ms"\n{more}\n[client]\ntimeout = "10s"\n{tables}{guest}\n'


def report():
    traffic = {name: Traffic(100, 5, loads={latency_bucket(1000): 5}) for name in (*CALM, "default")}
    traffic["host"].hits = 1000
    traffic["busy"] = Traffic(500, 500, loads={latency_bucket(100_000): 500})
    return worker_report(blocked_by("busy", 500), traffic=traffic)


def make_them_share(controller):
    fill_memcached(controller.status().partitions["busy"].address, 20 * MB)
    with Worker(controller.config) as worker:
        worker.queued = [report() for _ in range(2000)]
        eventually(lambda: controller.events("server_shared"))
    eventually(lambda: homes(controller)["guest"] == homes(controller)["other"] == "host")


def homes(controller):
    return {name: backend.partition for name, backend in controller.status().backends.items()}


def cached(backend, key, value):
    """Wait until the value that is loaded is also kept."""
    eventually(lambda: backend.get(key, lambda _: value) == value and backend.get(key) == value)


def test_calm_backends_move_to_one_server_and_invalidation_follows_them(short_dir):
    with ControllerProcess(short_dir, settings()) as controller, Cache.from_config(controller.file) as early:
        before = controller.pids()
        for name in (*CALM, "default"):
            early.backend(name).set("k", name)
        make_them_share(controller)
        assert controller.pids() == {name: before[name] for name in ("busy", "default", "host")}
        assert controller.servers() == set(controller.pids().values())
        eventually(lambda: sum(controller.limits().values()) == 64 * MB)
        assert [early.backend(name).get("k") for name in (*CALM, "default")] == ["host", None, None, "default"]

        with Cache.from_config(controller.file) as late:
            cached(early.backend("guest"), "k", "old")
            assert [late.backend(name).get("k") for name in CALM] == ["host", "old", None]
            late.backend("guest").delete("k")
            assert [early.backend(name).get("k") for name in CALM] == ["host", None, None]

            os.kill(before["host"], signal.SIGKILL)
            eventually(lambda: controller.status().partitions["host"].restarts)
            cached(early.backend("guest"), "k", "again")
            eventually(lambda: late.backend("guest").get("k") == "again")

            running = controller.pids()
            controller.stop(signal.SIGKILL)
            controller.start()
            assert (controller.pids(), homes(controller)["guest"]) == (running, "host")
            assert late.backend("guest").get("k") == "again"

        assert controller.stop() == 0
        assert not list((short_dir / "run").glob("*-*.sock"))
        controller.start()
        assert all(name == home for name, home in homes(controller).items())


@pytest.mark.parametrize("change", [{"guest": 'min_memory = "9MB"'}, {"more": 'store = "redis"'}])
def test_a_backend_that_gets_its_server_back_is_never_on_two(short_dir, change):
    with ControllerProcess(short_dir, settings()) as controller, Cache.from_config(controller.file) as early:
        make_them_share(controller)
        cached(early.backend("guest"), "k", "old")
        shared = controller.pids()["host"]
        controller.stop(signal.SIGKILL)
        controller.configure(settings(**change))
        controller.start()
        assert homes(controller)["guest"] == "guest"
        assert shared not in controller.servers()
        with Cache.from_config(controller.file) as late:
            late.backend("guest").delete("k")
        assert early.backend("guest").get("k") is None


def test_a_server_that_was_adopted_never_moves_even_after_it_has_crashed(short_dir):
    with ControllerProcess(short_dir, settings()) as controller:
        crashed = [controller.pids()[name] for name in CALM]
        controller.stop(signal.SIGKILL)
        controller.start()
        for pid in crashed:
            os.kill(pid, signal.SIGKILL)
        eventually(lambda: len(controller.events("server_up")) == len(crashed))
        fill_memcached(controller.status().partitions["busy"].address, 20 * MB)
        with Worker(controller.config) as worker:
            worker.queued = [report() for _ in range(2000)]
            eventually(lambda: controller.status().requests > 10_000)
        assert not controller.events("server_shared")
