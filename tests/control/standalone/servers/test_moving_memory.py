import os
import signal
from contextlib import closing

import pytest
import redis
import structlog

from robinhood._config import build_config, layout
from robinhood._control.standalone.servers.supervisor import Supervisor
from robinhood._units import MB
from tests.support.controller import ControllerProcess, Worker, fill_memcached, memcached_at, rss_bytes
from tests.support.rbc import RbcServer
from tests.support.waiting import eventually

MIXED = (300, 2_000, 9_000, 40_000)
FAST = 'policy = "robinhood"\ninterval = "100ms"\ntax = "20%"\n'


@pytest.fixture
def supervisor(short_dir):
    supervisors = []

    def open_supervisor(backends=("a", "b"), **settings):
        table = {"memory": "128MB", "runtime_dir": str(short_dir), "backends": {name: {} for name in backends}}
        supervisors.append(Supervisor(build_config(table | settings, "test"), structlog.get_logger()))
        supervisors[-1].open()
        eventually(lambda: not supervisors[-1].settle())
        return supervisors[-1]

    yield open_supervisor
    for opened in supervisors:
        opened.close()


def status(supervisor, name):
    return supervisor.allotments()[name].status


def held_bytes(address):
    with memcached_at(address) as client:
        return max(client.stats()[b"limit_maxbytes"], client.stats("slabs")[b"total_malloced"])


def move(supervisor, **megabytes):
    supervisor.measure()
    supervisor.set_targets({name: size * MB for name, size in megabytes.items()})
    eventually(lambda: not supervisor.settle(), timeout_s=90)


def test_the_donors_rss_falls_and_the_recipients_rises_inside_the_budget(short_dir):
    with ControllerProcess(short_dir, f'memory = "128MB"\n{FAST}[backends.calm]\n[backends.slow]\n') as controller:
        calm, slow = controller.status().partitions.values()
        overhead = rss_bytes(calm.pid) + rss_bytes(slow.pid) + 8 * MB
        # Keys stay the same length throughout: a full server that meets a new size class takes a page over its limit.
        for partition in (calm, slow):
            fill_memcached(partition.address, 70 * MB, MIXED, prefix=os.urandom(4).hex())
        before = {partition: rss_bytes(partition.pid) for partition in (calm, slow)}

        def has_moved():
            fill_memcached(slow.address, 4 * MB, MIXED, prefix=os.urandom(4).hex())
            # The recipient is read first: it only grows, and only after the donor has shrunk.
            assert held_bytes(slow.address) + held_bytes(calm.address) <= 128 * MB
            assert rss_bytes(slow.pid) + rss_bytes(calm.pid) <= 128 * MB + overhead
            return rss_bytes(calm.pid) < before[calm] - 32 * MB and rss_bytes(slow.pid) > before[slow] + 32 * MB

        with Worker(controller.config, blocking="slow"):
            eventually(has_moved, timeout_s=90)
        assert any(event["change_bytes"].get("slow", 0) > 0 for event in controller.events("decision"))
        assert all(event["reason"] for event in controller.events("decision"))


def test_two_controllers_that_start_apart_converge(short_dir):
    def settings(a, b):
        backends = f'[backends.a]\nmemory = "{a}MB"\n[backends.b]\nmemory = "{b}MB"\n'
        return f'memory = "56MB"\nrbc_server = "{server.address}"\n{FAST}{backends}'

    with (
        RbcServer() as server,
        ControllerProcess(short_dir / "1", settings(44, 12)) as one,
        ControllerProcess(short_dir / "2", settings(12, 44)) as two,
    ):
        assert one.limits()["a"] - two.limits()["a"] == 32 * MB

        def have_met():
            for controller in (one, two):
                for partition in controller.status().partitions.values():
                    fill_memcached(partition.address, 2 * MB, prefix=os.urandom(4).hex())
            sizes = [controller.limits()["a"] for controller in (one, two)]
            return abs(sizes[0] - sizes[1]) <= 2 * MB and 16 * MB < sizes[0] < 40 * MB

        # On its own counts each would go further the way it leans, so only the fleet's can bring them together.
        with Worker(one.config, blocking="a"), Worker(two.config, blocking="b"):
            eventually(have_met, timeout_s=120)
            eventually(lambda: one.status().counts_from == "rbc-server")


def test_memory_that_was_granted_can_be_given_back_again(supervisor):
    kept = supervisor()
    a = status(kept, "a")
    for _ in range(2):
        move(kept, a=64, b=64)
        fill_memcached(a.address, 66 * MB, prefix=os.urandom(4).hex())
        full = rss_bytes(a.pid)
        move(kept, a=16, b=112)
        assert rss_bytes(a.pid) < full - 44 * MB


def test_nothing_is_granted_until_a_frozen_donor_has_given_it_back(supervisor):
    kept = supervisor()
    a, b = status(kept, "a"), status(kept, "b")
    fill_memcached(a.address, 66 * MB)
    os.kill(a.pid, signal.SIGSTOP)
    move(kept, a=40, b=88)
    assert held_bytes(b.address) == 64 * MB
    assert "does not answer" in status(kept, "a").problem
    os.kill(a.pid, signal.SIGCONT)
    move(kept, a=40, b=88)
    assert (held_bytes(a.address), held_bytes(b.address)) == (40 * MB, 88 * MB)


def test_a_server_that_stays_frozen_is_replaced(supervisor, monkeypatch):
    monkeypatch.setattr("robinhood._control.standalone.servers.server.FROZEN_S", 0)
    monkeypatch.setattr("robinhood._control.standalone.servers.memcached.TIMEOUT_S", 0.2)
    kept = supervisor(["a"])
    frozen = status(kept, "a").pid
    os.kill(frozen, signal.SIGSTOP)

    def is_replaced():
        kept.measure()
        kept.settle()
        return status(kept, "a").restarts and not status(kept, "a").problem

    eventually(is_replaced)
    with pytest.raises(ProcessLookupError):
        os.kill(frozen, 0)


def test_items_of_every_size_stay_inside_the_smallest_budget(supervisor):
    kept = supervisor(memory="24MB")
    move(kept, a=8, b=16)
    addresses = [status(kept, name).address for name in "ab"]
    for address in addresses:
        fill_memcached(address, 20 * MB)
        fill_memcached(address, 3 * MB, sizes=[int(1.5**step) for step in range(33)])

    def fits():
        kept.measure()
        kept.settle()
        return sum(map(held_bytes, addresses)) <= 24 * MB

    assert sum(map(held_bytes, addresses)) > 24 * MB
    eventually(fits)


def test_slab_overhead_does_not_make_a_full_partition_look_empty(supervisor):
    kept = supervisor(memory="24MB")
    # Just too large for a size class, so that half of every chunk is wasted.
    fill_memcached(status(kept, "a").address, 12 * MB, sizes=[24_000])
    fill_memcached(status(kept, "b").address, MB // 2)
    kept.measure()
    assert status(kept, "a").used_bytes == 12 * MB
    assert status(kept, "b").used_bytes <= 2 * MB


def test_pages_move_to_large_items_in_a_partition_full_of_small_ones(short_dir):
    with ControllerProcess(short_dir, 'memory = "16MB"\ninterval = "100ms"\n[backends.a]\n') as controller:
        address = layout.partitions(controller.config)["a"].address
        fill_memcached(address, 18 * MB, sizes=[4_000])
        keys = [f"large-{number}" for number in range(8)]
        with memcached_at(address) as client:

            def all_fit():
                missing = set(keys) - set(client.get_many(keys))
                for key in missing:
                    client.set(key, b"x" * 500_000)
                return not missing

            eventually(all_fit, timeout_s=90)
        eventually(lambda: held_bytes(address) <= 16 * MB)


def test_redis_gives_its_memory_back(supervisor):
    kept = supervisor(store="redis")
    a, b = status(kept, "a"), status(kept, "b")
    with closing(redis.Redis(unix_socket_path=a.address)) as client:
        for number in range(1500):
            client.set(f"k{number}", b"x" * 50_000)
        full = rss_bytes(a.pid)
        move(kept, a=16, b=112)
        assert client.info("memory")["used_memory"] <= 17 * MB
        assert client.dbsize() > 100
    # Its allocator may hand pages back on a thread of its own, a moment after the purge has returned.
    eventually(lambda: rss_bytes(a.pid) < full - 30 * MB)
    assert status(kept, "b").limit_bytes == 112 * MB
    assert rss_bytes(b.pid) < 30 * MB
