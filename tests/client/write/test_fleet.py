import contextlib
import socket
import threading

import pytest
import redis

from robinhood import Cache, ConfigError
from robinhood._client.write import follower, notices, publisher
from tests.support import servers
from tests.support.clients import Loader
from tests.support.waiting import eventually


class Cable:
    """Forwards a port of its own to a server, unless it is `cut`."""

    def __init__(self, server):
        self._port, self.cut = server.port, False
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                ends = self._listener.accept()[0], socket.create_connection(("127.0.0.1", self._port))
                for pair in (ends, ends[::-1]):
                    threading.Thread(target=self._pump, args=pair, daemon=True).start()

    def _pump(self, source, target):
        with source, contextlib.suppress(OSError):
            while (data := source.recv(65536)) and not self.cut:
                target.sendall(data)
            target.shutdown(socket.SHUT_RDWR)


@pytest.fixture(autouse=True)
def quick_to_close(monkeypatch):
    monkeypatch.setattr(follower, "BLOCK_S", 0.02)


@pytest.fixture(scope="module")
def stream():
    with servers.redis("--hz", 100) as server:
        yield server


@pytest.fixture
def cable(stream):
    with contextlib.closing(Cable(stream)) as cable:
        yield cable


@pytest.fixture
def app_server(open_cache, store, shared_servers, stream):
    """Opens a worker of app server 0 or 1."""

    def start(number, through=stream, **invalidation):
        at = shared_servers[store][number : number + 1] if store != "memory" else None
        cache = open_cache(at=at, invalidation={"redis": f"redis://{through.address}", **invalidation})
        cache.backend("a").get("warm")
        return cache

    return start


def fill(cache):
    cache.backend("a").get_many(["set", "deleted", "tagged", "kept"], dict.fromkeys, tags=lambda key: key)
    cache.backend("c").get_many(["cleared"], dict.fromkeys)


def invalidate(cache):
    cache.backend("a").set("set", "new")
    cache.backend("a").delete("deleted")
    cache.invalidate_tag("tagged")
    cache.backend("c").clear()


def held(cache):
    return cache.backend("a").get_many(["set", "deleted", "tagged", "kept"]) | cache.backend("c").get_many(["cleared"])


def test_invalidations_reach_the_others_and_spare_the_senders_own_value(app_server, store):
    here, there = app_server(0), app_server(1)
    neighbour = here if store == "memory" else app_server(0)
    for cache in (here, there):
        fill(cache)
    invalidate(here)
    eventually(lambda: held(there) == {"kept": None})
    there.backend("a").delete("kept")
    eventually(lambda: "kept" not in held(neighbour))
    assert held(here) == {"set": "new"}


def test_a_server_that_was_cut_off_catches_up_both_ways(app_server, cable):
    connected, cut_off = app_server(0), app_server(1, cable)
    fill(cut_off)
    connected.backend("b").get("theirs", Loader())
    cable.cut = True
    invalidate(connected)
    cut_off.backend("b").delete("theirs")
    assert (len(held(cut_off)), connected.backend("b").get("theirs")) == (5, "loaded theirs")
    cable.cut = False
    eventually(lambda: held(cut_off) == {"kept": None} and connected.backend("b").get("theirs") is None)


@pytest.mark.parametrize("mode", ["sync"])
class TestLosses:
    def test_a_server_that_fell_out_of_the_backlog_drops_its_entries(self, app_server, cable):
        connected, cut_off = app_server(0, backlog=2), app_server(1, cable)
        fill(cut_off)
        cable.cut = True
        invalidate(connected)
        cable.cut = False
        eventually(lambda: held(cut_off) == {})
        assert eventually(lambda: cut_off.backend("a").set("k", 1) and cut_off.backend("a").get("k"))

    def test_a_worker_catches_up_before_its_first_read(self, app_server, store):
        here, there = app_server(0), app_server(1)
        fill(there)
        there.close()
        invalidate(here)
        assert held(there if store == "memory" else app_server(1)) == {"kept": None}

    @pytest.mark.parametrize("damage", ["lost", "newer", "garbage"])
    def test_a_stream_that_cannot_be_followed_drops_everything(self, app_server, stream, damage):
        cache = app_server(0)
        fill(cache)
        name = notices.stream_name(cache._core.config.app)
        with redis.Redis(port=stream.port) as client:
            if damage == "lost":
                client.delete(name)
            else:
                client.xadd(name, {"notice": notices.encode(notices.Notice(version=2)) if damage == "newer" else "?"})
        eventually(lambda: held(cache) == {})

    def test_too_many_unsent_notices_become_one_that_drops_everything(self, app_server, cable, monkeypatch):
        monkeypatch.setattr(publisher, "MAX_UNSENT_KEYS", 2)
        connected, cut_off = app_server(0), app_server(1, cable)
        fill(connected)
        cable.cut = True
        invalidate(cut_off)
        invalidate(cut_off)
        cable.cut = False
        eventually(lambda: held(connected) == {})

    @pytest.mark.parametrize("store", ["memcached"])
    def test_a_worker_that_exits_with_unsent_notices_leaves_word_for_the_next(self, app_server, cable):
        connected, cut_off = app_server(0), app_server(1, cable)
        fill(connected)
        cable.cut = True
        cut_off.backend("a").delete("deleted")
        cut_off.close()
        app_server(1)
        eventually(lambda: "deleted" not in held(connected))


@pytest.mark.parametrize("url", ["localhost:6379", "redis://:hunter2@localhost:port", "redis://localhost?colour=red"])
def test_a_bad_url_is_refused_without_showing_its_password(url):
    with pytest.raises(ConfigError, match=r"invalidation\.redis") as refusal:
        Cache(memory="8MB", invalidation={"redis": url})
    assert "hunter2" not in str(refusal.value)
