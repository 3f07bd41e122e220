"""A controller's side of the protocol.

Reports go to every configured server, and answers come from the first one that is well. So each server sees the whole
fleet, all controllers read the same counts, and a standby is warm when it is needed.
"""

import threading
from collections.abc import Callable, Sequence
from functools import partial

import structlog

from robinhood._config import Config
from robinhood._config.names import MAX_NAME_CHARS
from robinhood._rpc import rbc_pb2 as pb
from robinhood._rpc.connection import COUNTS_DEADLINE_S, Connection
from robinhood._rpc.credentials import read_credentials
from robinhood._rpc.encoding import decode_counts, encode_batches, encode_sender, encode_status
from robinhood._wire.reports import Counts, WorkerReport
from robinhood._wire.round_summary import RoundSummary

_log = structlog.get_logger()


class RbcClient:
    """Safe to share between threads. Once it is built, nothing that a server does makes it raise."""

    def __init__(self, config: Config, server_id: str) -> None:
        credentials = read_credentials(config.security)
        self._config = config
        self._sender = encode_sender(config, server_id[-MAX_NAME_CHARS:])
        self._connections = [Connection(address, credentials) for address in dict.fromkeys(config.rbc_servers)]
        self._on_routes: Callable[[bytes], None] | None = None
        self._plan = b""
        self._plan_lock = threading.Lock()

    @property
    def server(self) -> str | None:
        """The address of the server whose answers count, unless all of them are failing or refusing."""
        return next((each.address for each in self._connections if not (each.failing or each.refusing)), None)

    def send(self, reports: Sequence[WorkerReport]) -> None:
        """Never waits. A server that is away misses these reports."""
        if not reports:
            return
        batches: dict[int, list[pb.Batch]] = {}
        for connection in self._connections:
            shift = connection.sample_shift
            try:
                batches[shift] = batches.get(shift) or encode_batches(self._sender, reports, shift)
            except (ValueError, IndexError, OverflowError) as error:
                _log.warning("worker_reports_malformed", error=str(error))
                return
            for batch in batches[shift]:
                connection.updates.send(pb.Update(batch=batch))

    def publish(self, status: RoundSummary) -> None:
        """Never waits."""
        update = pb.Update(status=encode_status(self._sender, self._config, status))
        for connection in self._connections:
            connection.updates.send(update)

    def counts(self) -> Counts | None:
        """The fleet's counts, if a server answers. Waits up to a second for each server that has only just hung."""
        request = pb.CountsRequest(sender=self._sender, with_routes=self._on_routes is not None)
        for connection in self._connections:
            if (reply := connection.counts(request)) is not None:
                self._deliver(connection, reply.routes.plan)
                return decode_counts(reply)
        return None

    def watch_routes(self, callback: Callable[[bytes], None]) -> None:
        """Call back with each new route plan: as a server pushes it, or else when `counts` pulls it."""
        self._on_routes = callback
        for connection in self._connections:
            follow = partial(connection.watch_routes, self._sender, partial(self._deliver, connection))
            threading.Thread(target=follow, name="robinhood-routes", daemon=True).start()

    def close(self) -> None:
        for connection in self._connections:
            if not connection.failing:
                connection.updates.flush(COUNTS_DEADLINE_S)
            connection.close()

    def _deliver(self, source: Connection, plan: bytes) -> None:
        with self._plan_lock:
            if self._on_routes is not None and plan not in (b"", self._plan) and source.address == self.server:
                self._plan = plan
                self._on_routes(plan)
