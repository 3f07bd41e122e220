"""What the central servers hold, in version 1. The samples never change."""

import hashlib
import lzma
import socket
from contextlib import closing
from pathlib import Path

import msgspec
import pytest
from pymemcache import Client

from robinhood import Cache
from robinhood._stores.central.redis_channel import _Server
from tests.support import servers
from tests.support.central import Memcacheds

SAMPLES = Path(__file__).with_name("central_v1")
SETTINGS = {"memory": "8MB", "app": "shop", "discover": True, "client": {"timeout": "20s", "compress_above": "1MB"}}
VALUES = {"small": {"id": 42}, "tagged": [1, 2], "coded": bytes(range(256)) * 600, 7: None}
# Keys are placed by their servers' addresses, so the sample's are led to the test's servers.
PORTS = 21001, 21002, 21003, 21004


def sample(name):
    return msgspec.msgpack.decode(lzma.decompress((SAMPLES / f"{name}.msgpack.xz").read_bytes()))


def check(cache):
    default = cache.backend("default")
    assert default.get_many([*VALUES, "deleted"]) == VALUES
    cache.invalidate_tag("tag")
    assert (default.delete("small"), default.set(7, "new")) == (True, True)
    assert default.get_many(["small", "tagged", 7]) == {7: "new"}


def test_redis_entries_open_whole_and_can_be_changed():
    assert _Server((b"run", b"replication")).stamp == hashlib.blake2b(b"run replication", digest_size=8).digest()
    with servers.redis() as server:
        info = servers.command(server, "INFO")
        stamp = _Server((str(info["run_id"]).encode(), str(info["master_replid"]).encode())).stamp
        for key, value in sample("redis").items():
            servers.command(server, "SET", key, stamp + value[8:])
        with Cache(**SETTINGS, central={"redis": f"redis://{server.address}"}) as cache:
            check(cache)


@pytest.fixture
def on_memcached(monkeypatch):
    with Memcacheds() as group:
        resolve, ports = socket.getaddrinfo, dict(zip(PORTS, (server.port for server in group.servers), strict=True))
        monkeypatch.setattr(
            socket, "getaddrinfo", lambda host, port, *rest: resolve(host, ports.get(port, port), *rest)
        )
        central = {"memcached": [f"127.0.0.1:{port}" for port in PORTS], "redundancy": True}
        with Cache(**SETTINGS, central=central, invalidation=group.settings["invalidation"]) as cache:
            yield group, cache


@pytest.mark.parametrize("lost", [None, 0, 1, 2, 3])
def test_memcached_records_and_chunks_open_whole_and_can_be_changed(on_memcached, lost):
    group, cache = on_memcached
    for number, (server, items) in enumerate(zip(group.servers, sample("memcached"), strict=True)):
        with closing(Client(("127.0.0.1", server.port), default_noreply=False)) as client:
            client.set_many({} if number == lost else items)
    check(cache)
