"""The app servers of a run. To have another store checked, add a `Host` for it in `Fleet`."""

import json
from contextlib import closing

from tests.history.model import LANES_PER_WORKER, open_model
from tests.support import servers
from tests.support.cable import Cable
from tests.support.central import KINDS
from tests.support.pools import pool_folder

TIMEOUT_S = 0.2


class Host:
    """One app server. It reaches its partition, if that is a server, and the stream through cables of its own."""

    def __init__(self, stack, store, server, stream, clients, central):
        self.store, self.clients, self.workers = store, clients, []
        # A small pool, so that segments are merged all the time and the largest values are in pieces.
        self.pool = {"memory": "2MB", "runtime_dir": stack.enter_context(pool_folder())} if store == "shm" else {}
        self.server = server and stack.enter_context(server)
        self.to_server = server and stack.enter_context(closing(Cable(server)))
        self.to_stream = stack.enter_context(closing(Cable(stream)))
        self.central = central and central.settings
        self.to_central = [stack.enter_context(closing(Cable(server))) for server in central.servers] if central else []

    def settings(self):
        place = {"address": self.to_server.address} if self.server else {}
        stale = {"ttl": "1s", "stale_while_revalidate": "1s", "stale_if_error": "5s"}
        return (
            {
                "memory": "16MB",
                "store": self.store,
                "backends": {
                    "lasting": place,
                    "expiring": place | stale,
                    "state": {"local": False} if self.central else place,
                },
                "client": {"timeout": TIMEOUT_S, "lease": "1s"},
                "app": "history",
            }
            | self.pool
            | (self.central or {"invalidation": {"redis": f"redis://{self.to_stream.address}", "backlog": 2000}})
        )


class Fleet:
    def __init__(self, folder, stack, seed, gap_s, stores=None, central=None):
        self.folder, self.model = folder, open_model(folder / "model")
        self.primary, self.spare = (stack.enter_context(self._stream_server(name)) for name in ("one", "two"))
        self.central = central and stack.enter_context(KINDS[central]())
        evicting = "--maxmemory", "8mb", "--maxmemory-policy", "volatile-lru" if seed % 2 else "allkeys-lru"
        hosts = {
            "memcached": (servers.memcached("-m", 16), ["threads", "asyncio"]),
            "redis": (servers.redis(*evicting), ["threads", "asyncio"]),
            "memory": (None, ["asyncio" if seed % 2 else "threads"]),
            "shm": (None, ["threads", "asyncio", "python"]),
        }
        self.hosts = [
            Host(stack, store, hosts[store][0], self.primary, hosts[store][1], self.central)
            for store in stores or hosts
        ]
        places = [(number, host, client) for number, host in enumerate(self.hosts) for client in host.clients]
        self.lanes = self.model.lanes[: len(places) * LANES_PER_WORKER]
        common = {"model": str(folder / "model"), "lanes": len(self.lanes), "seed": seed, "gap_s": gap_s}
        for worker, (number, host, client) in enumerate(places):
            name = f"worker-{worker}-{host.store}-{client}"
            role = {"name": name, "worker": worker, "host": number, "asyncio": client == "asyncio"}
            role["ports"] = [(cable.server.port, cable.port) for cable in host.to_central]
            role["python"] = client == "python"
            role |= common | {"settings": host.settings()}
            process = servers.Worker("tests.history.worker", json.dumps(role), log=folder / f"{name}.log")
            host.workers.append(stack.enter_context(process))

    def _stream_server(self, name):
        options = "--dir", self.folder, "--dbfilename", f"{name}.rdb", "--repl-diskless-sync-delay", 0, "--hz", 100
        server = servers.redis(*options)
        server.snapshot = self.folder / f"{name}.rdb"
        return server
