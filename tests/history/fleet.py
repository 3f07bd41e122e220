"""The app servers of a run. To have another store checked, add a `Host` for it in `Fleet`."""

import json
from contextlib import closing

from tests.history.model import LANES_PER_WORKER, open_model
from tests.support import servers
from tests.support.cable import Cable

TIMEOUT_S = 0.2


class Host:
    """One app server. It reaches its partition, if that is a server, and the stream through cables of its own."""

    def __init__(self, stack, store, server, stream, clients):
        self.store, self.clients, self.workers = store, clients, []
        self.server = server and stack.enter_context(server)
        self.to_server = server and stack.enter_context(closing(Cable(server)))
        self.to_stream = stack.enter_context(closing(Cable(stream)))

    def settings(self):
        place = {"address": self.to_server.address} if self.server else {}
        stale = {"ttl": "1s", "stale_while_revalidate": "1s", "stale_if_error": "5s"}
        return {
            "memory": "16MB",
            "store": self.store,
            "backends": {"lasting": place, "expiring": place | stale},
            "client": {"timeout": TIMEOUT_S, "lease": "1s"},
            "invalidation": {"redis": f"redis://{self.to_stream.address}", "backlog": 2000},
        }


class Fleet:
    def __init__(self, folder, stack, seed, gap_s):
        self.folder, self.model = folder, open_model(folder / "model")
        self.primary, self.spare = (stack.enter_context(self._stream_server(name)) for name in ("one", "two"))
        evicting = "--maxmemory", "8mb", "--maxmemory-policy", "volatile-lru" if seed % 2 else "allkeys-lru"
        self.hosts = [
            Host(stack, "memcached", servers.memcached("-m", 16), self.primary, ["threads", "asyncio"]),
            Host(stack, "redis", servers.redis(*evicting), self.primary, ["threads", "asyncio"]),
            Host(stack, "memory", None, self.primary, ["asyncio" if seed % 2 else "threads"]),
        ]
        places = [(number, host, client) for number, host in enumerate(self.hosts) for client in host.clients]
        self.lanes = self.model.lanes[: len(places) * LANES_PER_WORKER]
        common = {"model": str(folder / "model"), "lanes": len(self.lanes), "seed": seed, "gap_s": gap_s}
        for worker, (number, host, client) in enumerate(places):
            name = f"worker-{worker}-{host.store}-{client}"
            role = {"name": name, "worker": worker, "host": number, "asyncio": client == "asyncio"}
            role |= common | {"settings": host.settings()}
            process = servers.Worker("tests.history.worker", json.dumps(role), log=folder / f"{name}.log")
            host.workers.append(stack.enter_context(process))

    def _stream_server(self, name):
        options = "--dir", self.folder, "--dbfilename", f"{name}.rdb", "--repl-diskless-sync-delay", 0, "--hz", 100
        server = servers.redis(*options)
        server.snapshot = self.folder / f"{name}.rdb"
        return server
