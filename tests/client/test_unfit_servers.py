"""Servers that refuse what we need, or that would bring old values back."""

import os
import threading

import pytest
import redis

from tests.support import servers
from tests.support.cable import Cable
from tests.support.clients import Loader
from tests.support.controller import memcached_at
from tests.support.waiting import eventually


def warnings(caplog, server):
    return [message for message in caplog.messages if server.address in message and "closing" not in message]


@pytest.mark.parametrize(
    ("store", "options", "cause"),
    [
        ("memcached", ["-C"], "without -C"),
        ("redis", ["--rename-command", "EVAL", ""], "EVAL"),
        ("redis", ["--rename-command", "MGET", ""], "MGET"),
        ("redis", ["--save", "3600", "1"], 'set save ""'),
        ("redis", ["--appendonly", "yes"], "appendonly no"),
        ("redis", ["--maxmemory-policy", "allkeys-random"], "maxmemory-policy"),
    ],
)
def test_an_unfit_server_is_named_once_and_no_call_fails(open_cache, store, options, cause, caplog, tmp_path):
    with getattr(servers, store)(*options, *["--dir", tmp_path] * (store == "redis")) as server:
        backend = open_cache(at=[server]).backend("a")
        for key in range(20):
            assert (backend.get(key, Loader()), backend.set(key, 1), backend.get(key)) == (f"loaded {key}", False, None)
            with pytest.raises(KeyError):
                backend.incr(key)
        (warning,) = warnings(caplog, server)
        assert cause in warning


@pytest.mark.parametrize("store", ["redis"])
def test_a_server_is_used_once_its_setting_is_changed(open_cache, tmp_path):
    with servers.redis("--save", "3600", "1", "--dir", tmp_path) as server, redis.Redis(port=server.port) as admin:
        backend = open_cache(at=[server]).backend("a")
        assert not backend.set("k", 1)
        admin.config_set("save", "")
        eventually(lambda: backend.set("k", 1))


@pytest.mark.parametrize(
    ("store", "options"),
    [("memcached", ["-m", 16]), ("redis", ["--maxmemory", "8mb", "--maxmemory-policy", "allkeys-lru"])],
)
def test_a_value_too_large_for_the_partition_costs_no_other_entry(open_cache, store, options, caplog):
    with getattr(servers, store)(*options) as server:
        backend, small = open_cache(at=[server]).backend("a"), dict.fromkeys(range(500), "small")
        backend.set_many(small | {"large": "old"})
        for large in map(os.urandom, (3_000_000, 9_000_000)):
            assert (backend.set("large", large), backend.add("large", large)) == (False, False)
            assert backend.get("large", Loader(large)) == large
        assert (backend.get_many([*small, "large"]), len(warnings(caplog, server))) == (small, 1)
        assert backend.set("large", os.urandom(900_000))


@pytest.mark.parametrize("store", ["memcached", "redis"])
@pytest.mark.parametrize(("write", "before"), [("set", None), ("set", "older"), ("add", None), ("get", None)])
def test_a_write_that_timed_out_never_lands_after_a_later_delete(open_cache, store, shared_servers, write, before):
    server, held, released = shared_servers[store][0], threading.Event(), threading.Event()
    cable = Cable(server)
    cable.hold = lambda data: b"held up" in data and (held.set(), released.wait(60))
    backend, neighbour = (open_cache(at=[at], client={"timeout": "300ms"}).backend("a") for at in (cable, server))
    eventually(lambda: backend.set("probe", 1) and (before is None or backend.set("k", before)))
    eventually(
        lambda: getattr(backend, write)("k", Loader("held up") if write == "get" else "held up") != 1 and held.is_set()
    )
    eventually(lambda: backend.set("probe", 1))
    neighbour.delete("k")
    answered = cable.answers
    released.set()
    eventually(lambda: cable.answers > answered)
    assert neighbour.get("k") is None
    cable.close()


@pytest.mark.parametrize("store", ["memcached"])
@pytest.mark.parametrize("mode", ["sync"])
def test_only_bookkeeping_is_in_memcacheds_smallest_size_class(open_cache):
    with servers.memcached() as server, memcached_at(server.address) as admin:
        backend = open_cache(at=[server]).backend("a")
        backend.get_many(range(500), lambda keys: {}), backend.set_many(dict.fromkeys("abc"), tags="t")
        assert admin.stats("slabs")[b"1:used_chunks"] == 1


@pytest.mark.parametrize("store", ["memcached", "redis"])
def test_a_lease_that_arrives_after_a_delete_lets_nobody_share_its_load(open_cache, store, shared_servers, threads):
    cable, released, old = Cable(shared_servers[store][0]), threading.Event(), Loader("old", gated=True)
    backend = open_cache(at=[cable], client={"timeout": "300ms"}).backend("a")
    eventually(lambda: backend.set("probe", 1))
    cable.hold = lambda data: b"\r\n\x01\x40" in data and released.wait(60)
    overtaken = threads.submit(backend.get, "k", old)
    old.wait_until_called()
    eventually(lambda: backend.set("probe", 1))
    backend.delete("k")
    answered = cable.answers
    released.set()
    eventually(lambda: cable.answers > answered)
    assert threads.submit(backend.get, "k", Loader("new")).result(20) == "new"
    old.open()
    assert (overtaken.result(), backend.get("k") != "old") == ("old", True)
    cable.close()
