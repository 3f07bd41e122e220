"""The embedded store has no server to lose, so these run on the other two."""

import os
import socket
import subprocess
import threading

import pytest

from robinhood import AsyncCache, Cache
from robinhood._config import layout, load_config
from robinhood._stores import breaker
from tests.support import servers
from tests.support.clients import Blocking, Loader, doubles, never, waiters
from tests.support.waiting import eventually

IMPATIENT = {"timeout": "100ms"}


@pytest.fixture(params=["memcached", "redis"])
def store(request):
    return request.param


@pytest.fixture
def server(store):
    with getattr(servers, store)() as server:
        yield server


def caches_again(backend):
    return backend.set("probe", 1) and backend.get("probe") == 1


@pytest.mark.parametrize(("fault", "cure"), [("kill", "start"), ("freeze", "thaw")])
def test_gets_go_on_without_the_server_and_caching_resumes(open_cache, server, fault, cure):
    cache = open_cache(at=[server], client=IMPATIENT)
    backend = cache.backend("a")
    eventually(lambda: caches_again(backend))
    getattr(server, fault)()
    assert backend.get("probe", Loader()) == "loaded probe"
    dialect = backend._state.partition._dialect
    dialect.lookup = never  # No later request may wait for the server.
    assert [backend.get(key, lambda key: key) for key in range(100)] == list(range(100))
    assert cache.gather(backend.query([1], doubles), cache.backend("b").query([2], doubles)) == [{1: 2}, {2: 4}]
    assert (backend.set(1, 1), backend.add(1, 1), backend.touch(1), backend.delete(1)) == (False,) * 4
    assert cache.stats()["a"].errors > 100
    del dialect.lookup
    getattr(server, cure)()
    eventually(lambda: caches_again(backend))


def test_what_was_invalidated_during_an_outage_does_not_come_back(open_cache, server):
    cache, neighbour = open_cache(at=[server], client=IMPATIENT), open_cache(at=[server])
    a, b = neighbour.backend("a"), neighbour.backend("b")
    a.set_many(dict.fromkeys(["set", "deleted", "tagged", "kept"], "old"), tags=lambda key: key)
    b.set("cleared", "old")
    server.freeze()
    cache.backend("a").set("set", "new")
    cache.backend("a").delete("deleted")
    cache.invalidate_tag("tagged")
    cache.backend("b").clear()
    cache.close()
    server.thaw()
    everything = ["set", "deleted", "tagged", "kept"]
    assert eventually(lambda: cache.backend("a").get_many(everything)) == {"kept": "old"}
    assert (a.get_many(everything), b.get("cleared")) == ({"kept": "old"}, None)


def test_too_many_failed_deletes_drop_the_whole_partition(open_cache, server, monkeypatch):
    monkeypatch.setattr(breaker, "MAX_OWED_KEYS", 10)
    backend = open_cache(at=[server], client=IMPATIENT).backend("a")
    eventually(lambda: not backend.set_many(dict.fromkeys(range(50), "old")))
    server.freeze()
    for key in range(50):
        backend.delete(key)
    server.thaw()
    eventually(lambda: caches_again(backend))
    assert backend.get_many(range(50)) == {}


def test_a_restart_between_requests_costs_no_error_and_ends_leases(open_cache, server, threads):
    cache, old = open_cache(at=[server]), Loader("old", gated=True)
    backend = cache.backend("a")
    overtaken = threads.submit(backend.get, "k", old)
    old.wait_until_called()
    server.kill()
    server.start()
    assert backend.get("k", Loader("new")) == "new"
    old.open()
    assert (overtaken.result(), backend.get("k", never), cache.stats()["a"].errors) == ("old", "new", 0)


def test_without_a_server_callers_still_share_a_load_until_it_is_overtaken(open_cache, server, threads):
    backend, old = open_cache(at=[server]).backend("a"), Loader("old", gated=True)
    server.kill()
    callers = [threads.submit(backend.get, "k", old) for _ in range(8)]
    eventually(lambda: waiters() == 7)
    backend.delete("k")
    assert backend.get("k", Loader("new")) == "new"
    old.open()
    assert ([caller.result() for caller in callers], old.calls) == (["old"] * 8, ["k"])


@pytest.mark.parametrize("store", ["memcached"])
def test_a_partition_full_of_small_values_takes_large_ones(open_cache):
    with servers.memcached("-m", 8) as server:
        backend = open_cache(at=[server]).backend("a")
        backend.set_many(dict.fromkeys(range(3500), os.urandom(2500)))
        large = {f"large{key}": os.urandom(500_000) for key in range(6)}
        for _ in range(3):
            assert backend.get_many(large, lambda keys: large) == large
        assert caches_again(backend)


@pytest.mark.parametrize("store", ["redis"])
def test_a_full_redis_that_will_not_evict_leaves_no_old_value(open_cache):
    with servers.redis("--maxmemory", "3mb", "--maxmemory-policy", "noeviction") as server:
        backend = open_cache(at=[server]).backend("a")
        backend.set("k", "old")
        assert backend.set_many(dict.fromkeys(range(30), os.urandom(200_000)))
        assert backend.get("k") == "old"
        assert (backend.set("k", os.urandom(2_000_000)), backend.get("k")) == (False, None)


def test_a_server_that_talks_nonsense_is_an_outage(open_cache):
    with socket.create_server(("127.0.0.1", 0)) as listener:

        def answer_once():
            with listener.accept()[0] as connection:
                connection.recv(4096)
                connection.sendall(b"HTTP/1.1 400 Bad Request\r\n\r\n")

        threading.Thread(target=answer_once, daemon=True).start()
        place = type("Place", (), {"address": f"127.0.0.1:{listener.getsockname()[1]}"})
        cache = open_cache(at=[place], client=IMPATIENT)
        assert (cache.backend("a").get(1, Loader()), cache.stats()["a"].errors) == ("loaded 1", 1)


@pytest.mark.parametrize("store", ["memcached"])
def test_managed_sockets_are_trusted_only_once_their_folder_is_private(store, mode, loop_thread, short_dir):
    file = short_dir / "robinhood.toml"
    file.write_text('memory = "64MB"\nruntime_dir = "."\n[backends.a]\n')
    path = layout.partitions(load_config(file))["a"].address
    short_dir.chmod(0o777)

    with subprocess.Popen(["memcached", "-s", path, "-u", "root"]) as process:
        cache = Cache.from_config(file) if mode == "sync" else Blocking(AsyncCache.from_config(file), loop_thread)
        try:
            eventually(lambda: os.path.exists(path))
            assert not caches_again(cache.backend("a"))
            short_dir.chmod(0o700)
            eventually(lambda: caches_again(cache.backend("a")))
        finally:
            cache.close()
            process.kill()
