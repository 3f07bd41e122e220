"""Central caches of each kind, on real servers. `settings` are those that point a cache at one."""

import tempfile
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from pymemcache import Client
from redis import RedisError

from tests.support import servers
from tests.support.servers import command
from tests.support.waiting import eventually


class _Group(ExitStack):
    def __enter__(self):
        super().__enter__()
        try:
            self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="rh-central-", dir="/tmp")))
            self.start()
        except BaseException:
            self.close()
            raise
        return self

    def redis(self, name, *options):
        files = "--dir", self.folder, "--dbfilename", f"{name}.rdb", "--repl-diskless-sync-delay", 0
        server = self.enter_context(servers.redis(*files, "--hz", 100, *options))
        server.snapshot = self.folder / f"{name}.rdb"
        return server

    def primaries(self):
        return self.servers

    def empty(self):
        for server in self.primaries():
            command(server, "FLUSHALL")


class OneRedis(_Group):
    def start(self):
        # As a managed service would.
        self.server = self.redis("one", "--rename-command", "CONFIG", "SECRET-CONFIG")
        self.servers, self.settings = [self.server], {"central": {"redis": f"redis://{self.server.address}/2"}}


class SentinelGroup(_Group):
    """A primary, a replica and three Sentinels."""

    def start(self):
        self.servers = [self.redis(name) for name in ("first", "second")]
        command(self.servers[1], "REPLICAOF", "127.0.0.1", self.servers[0].port)
        eventually(self._is_replicating, timeout_s=60)
        self.sentinels = [self._sentinel(number) for number in range(3)]
        hosts = ",".join(sentinel.address for sentinel in self.sentinels)
        self.settings = {"central": {"redis": f"redis+sentinel://{hosts}/cache"}}

    def primaries(self):
        port = int(command(self.sentinels[0], "SENTINEL", "GET-MASTER-ADDR-BY-NAME", "cache")[1])
        return [server for server in self.servers if server.port == port]

    def replica(self):
        return next(server for server in self.servers if server not in self.primaries())

    def wait_until_it_can_fail_over(self):
        def is_ready(sentinel):
            with suppress(RedisError):
                replicas = [
                    dict(zip(r[::2], r[1::2], strict=True)) for r in command(sentinel, "SENTINEL", "REPLICAS", "cache")
                ]
                states = [(replica[b"flags"], replica.get(b"master-link-status")) for replica in replicas]
                return len(command(sentinel, "SENTINEL", "SENTINELS", "cache")) == 2 and (b"slave", b"ok") in states

        eventually(lambda: self._is_replicating() and all(map(is_ready, self.sentinels)), timeout_s=120)

    def _is_replicating(self):
        states = [command(server, "INFO").get("master_link_status") for server in self.servers]
        return set(states) == {None, "up"}

    def _sentinel(self, number):
        port, file = servers.free_port(), self.folder / f"sentinel-{number}.conf"
        file.write_text(
            f"bind 127.0.0.1\nport {port}\ndir {self.folder}\n"
            f"sentinel monitor cache 127.0.0.1 {self.servers[0].port} 2\n"
            "sentinel down-after-milliseconds cache 1500\nsentinel failover-timeout cache 3000\n"
        )
        sentinel = self.enter_context(servers.Server(["redis-server", file, "--sentinel"], port))
        # Sentinels otherwise look at their servers every ten seconds.
        command(sentinel, "SENTINEL", "DEBUG", "INFO-PERIOD", 300, "PUBLISH-PERIOD", 300, "PING-PERIOD", 200)
        return sentinel


class Cluster(_Group):
    """Three primaries."""

    def start(self):
        buses = [servers.free_port() for _ in range(3)]
        options = "--cluster-enabled", "yes", "--cluster-node-timeout", 3000, "--cluster-config-file"
        self.servers = [self.redis(f"node-{bus}", *options, f"node-{bus}.conf", "--cluster-port", bus) for bus in buses]
        for number, server in enumerate(self.servers):
            command(server, "CLUSTER", "ADDSLOTSRANGE", 16384 * number // 3, 16384 * (number + 1) // 3 - 1)
            command(server, "CLUSTER", "MEET", "127.0.0.1", self.servers[0].port, buses[0])
        eventually(lambda: all(b"state:ok" in command(s, "CLUSTER", "INFO") for s in self.servers), timeout_s=60)
        self.settings = {"central": {"redis": f"redis://{self.servers[0].address}"}}


class Memcacheds(_Group):
    def __init__(self, redundancy=False, count=4, memory_mb=64):
        super().__init__()
        self.redundancy, self.count, self.memory_mb = redundancy, count, memory_mb

    def start(self):
        self.servers = [self.enter_context(servers.memcached("-m", self.memory_mb)) for _ in range(self.count)]
        self.stream = self.redis("stream")
        self.settings = {
            "central": {"memcached": [server.address for server in self.servers], "redundancy": self.redundancy},
            "invalidation": {"redis": f"redis://{self.stream.address}"},
        }

    def empty(self):
        for server in self.servers:
            with closing(Client(("127.0.0.1", server.port))) as client:
                client.flush_all(noreply=False)

    def total(self, statistic):
        clients = [Client(("127.0.0.1", server.port)) for server in self.servers]
        return [(client.stats()[statistic], client.close())[0] for client in clients]


KINDS = {
    "redis": OneRedis,
    "sentinel": SentinelGroup,
    "cluster": Cluster,
    "memcached": Memcacheds,
    "redundant": lambda: Memcacheds(redundancy=True),
}
