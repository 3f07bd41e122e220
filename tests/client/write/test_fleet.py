import contextlib
import traceback

import pytest
import redis

from robinhood import Cache, ConfigError
from robinhood._client.write import notices, publisher
from tests.support import servers
from tests.support.cable import Cable
from tests.support.clients import Loader
from tests.support.waiting import eventually


@pytest.fixture(autouse=True)
def quick_to_close(monkeypatch):
    monkeypatch.setattr("robinhood._client.write.stream.BLOCK_S", 0.02)


@pytest.fixture(scope="module")
def stream():
    with servers.redis("--hz", 100) as server:
        yield server


@pytest.fixture
def cable(stream):
    with contextlib.closing(Cable(stream)) as cable:
        yield cable


@pytest.fixture
def app_server(open_cache, store, shared_servers, stream, pool_dir):
    """Opens a worker of app server 0 or 1."""

    def start(number, through=stream, **invalidation):
        at = shared_servers[store][number : number + 1] if store in shared_servers else None
        host = {"runtime_dir": str(pool_dir / str(number))} if store == "shm" else {}
        cache = open_cache(at=at, **host, invalidation={"redis": f"redis://{through.address}", **invalidation})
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


@pytest.mark.parametrize("store", ["shm"])
def test_a_worker_applies_notices_for_backends_that_it_has_never_used(app_server, open_cache, pool_dir):
    here, _follower = app_server(0), app_server(1)
    with_no_stream = open_cache(runtime_dir=str(pool_dir / "1")).backend("new")
    with_no_stream.set_many({"deleted": 1, "kept": 2})
    here.backend("new").delete("deleted")
    eventually(lambda: with_no_stream.get_many(["deleted", "kept"]) == {"kept": 2})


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


@pytest.mark.parametrize("password", ["hunter2/x", "hunter2#x", "hunter2?x", "[hunter2]", "123/hunter2", "1?hunter2=x"])
def test_a_password_that_needs_escaping_is_refused_and_never_shown(password):
    with pytest.raises(ConfigError, match="%2F") as refusal:
        Cache(memory="8MB", invalidation={"redis": f"redis://me:{password}@127.0.0.1:1/0"})
    assert "hunter2" not in "".join(traceback.format_exception(refusal.value, limit=0))


def has_followed(sender, receiver):
    """Notices arrive in order, so this one comes after all that were sent before."""
    receiver.backend("b").get("last", Loader())
    sender.backend("b").delete("last")
    return eventually(lambda: receiver.backend("b").get("last") is None)


def test_a_copy_of_the_value_that_was_set_stays_unless_it_differs_in_any_way(app_server):
    here, there = app_server(0), app_server(1)
    keys = ["same", "value", "tags", "shorter", "longer"]
    there.backend("a").get_many(keys, lambda keys: dict.fromkeys(keys, 1), ttl=600, tags="t")
    changes = {"value": {"value": 2}, "tags": {"tags": "u"}, "shorter": {"ttl": 60}, "longer": {"ttl": 6000}}
    for key in keys:
        here.backend("a").set(key, **{"value": 1, "ttl": 600, "tags": "t"} | changes.get(key, {}))
    assert (has_followed(here, there), list(there.backend("a").get_many(keys))) == (True, ["same", "longer"])


@pytest.mark.parametrize("mode", ["sync"])
@pytest.mark.parametrize("store", ["memcached"])
class TestRedisInTrouble:
    @pytest.fixture
    def stream(self, tmp_path):
        with servers.redis("--hz", 100, "--dir", tmp_path) as server, redis.Redis(port=server.port) as server.admin:
            yield server

    @pytest.mark.parametrize("witness", ["the sender", "a reader"])
    def test_notices_that_a_rollback_takes_are_made_up_for(self, app_server, stream, cable, witness, monkeypatch):
        sender, reader, cut_off = app_server(0), app_server(0), app_server(1, cable)
        fill(cut_off)
        cable.cut = True
        stream.admin.save()
        if witness == "the sender":
            for cache in (sender, reader):
                cache._core.fleet._running[1].stop()
        sender.backend("a").delete("deleted")
        if witness == "a reader":
            newest = stream.admin.xrevrange(notices.stream_name(sender._core.config.app), count=1)[0][0]
            eventually(lambda: reader._core.fleet._running[1]._position.id == newest)
            sender.close()
        stream.kill(), stream.start()
        cable.cut = False
        eventually(lambda: "deleted" not in held(cut_off))

    @pytest.mark.parametrize("demoted", [True, False])
    def test_connections_leave_an_old_primary(self, app_server, stream, cable, demoted, monkeypatch):
        monkeypatch.setattr("robinhood._stores.central.redis_url.RECONNECT_S", 0.3)
        with servers.redis() as new:
            left_behind = app_server(1, cable)
            fill(left_behind)
            cable.server = new
            if demoted:
                stream.admin.replicaof("127.0.0.1", servers.free_port())
            moved = app_server(0, new)
            moved.backend("b").get("theirs", Loader())
            moved.backend("a").delete("deleted"), left_behind.backend("b").delete("theirs")
            eventually(lambda: "deleted" not in held(left_behind) and moved.backend("b").get("theirs") is None)

    @pytest.mark.parametrize("filled_by", ["the stream", "others"])
    def test_notices_get_through_a_full_redis(self, app_server, stream, filled_by, caplog):
        here, there = app_server(0), app_server(1)
        room_bytes = 500_000 if filled_by == "the stream" else -200_000
        stream.admin.config_set("maxmemory", stream.admin.info("memory")["used_memory"] + room_bytes)
        for batch in range(40):
            here.backend("a").delete_many([f"{batch} {key}" for key in range(1000)])
        assert (has_followed(here, there), caplog.text.count("Redis is full")) == (True, 1)

    def test_another_notice_under_the_id_of_a_lost_one_does_not_hide_the_loss(self, app_server, stream, cable):
        sender, there = app_server(0, cable), app_server(1)
        name, follower = notices.stream_name(sender._core.config.app), there._core.fleet._running[1]
        fill(there), has_followed(sender, there), follower.stop()
        sender.backend("a").delete("deleted")
        cable.cut = True
        records = stream.admin.xrange(name)
        stream.admin.delete(name)
        for id_, fields in [*records[:-1], (records[-1][0], {"notice": notices.encode(notices.Notice())})]:
            stream.admin.xadd(name, fields, id_)
        cable.cut = False
        restarted = app_server(1)
        eventually(lambda: "deleted" not in held(restarted))


@pytest.mark.parametrize("url", ["redis://:{password}@{address}", "redis://{address}?password={password}"])
def test_a_password_that_redis_repeats_is_not_logged(url, caplog):
    with servers.redis("--rename-command", "AUTH", "") as server:
        invalidation = {"redis": url.format(password="hunter2" * 30, address=server.address)}
        with Cache(memory="8MB", invalidation=invalidation) as cache:
            cache.backend("a").delete(1)
    assert ("AUTH" in caplog.text, "hunter2" in caplog.text) == (True, False)
