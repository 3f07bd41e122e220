"""A controller's connection to one RBC server. No call waits without a deadline, and none raises."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator

import grpc
import structlog
from google.protobuf.message import Message

from robinhood._rpc import protocol
from robinhood._rpc import rbc_pb2 as pb
from robinhood._rpc.credentials import Credentials
from robinhood._rpc.update_stream import UpdateStream

COUNTS_DEADLINE_S = 1.0
_PROBE_DEADLINE_S = 3.0
_REWATCH_S = 0.5
# No option shortens gRPC's backoff after a failed lookup, which grows to two minutes. Only a new channel looks again at
# once, so one that cannot reach its server is replaced at this age.
_REOPEN_S = 2.0
_REPEAT_WARNING_S = 60.0
# The server is well, and turned down this one message.
_REFUSALS = (grpc.StatusCode.INVALID_ARGUMENT, grpc.StatusCode.RESOURCE_EXHAUSTED)
_HINTS = {
    grpc.StatusCode.UNAUTHENTICATED: "check security.token_file",
    grpc.StatusCode.UNIMPLEMENTED: f"it does not serve {protocol.SERVICE}: check the address and its release",
    grpc.StatusCode.UNAVAILABLE: "check that it runs, and that both sides agree on TLS",
}
_OPTIONS = [
    # By default gRPC backs off for up to two minutes, and looks a name up only every 30 s.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 2000),
    ("grpc.min_reconnect_backoff_ms", 2000),
    ("grpc.dns_min_time_between_resolutions_ms", 1000),
    ("grpc.keepalive_time_ms", protocol.KEEPALIVE_MS),
    ("grpc.keepalive_timeout_ms", protocol.KEEPALIVE_MS),
    ("grpc.http2.ping_timeout_ms", protocol.KEEPALIVE_MS),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.max_receive_message_length", protocol.MAX_MESSAGE_BYTES),
    # $http_proxy is there for the application's traffic.
    ("grpc.enable_http_proxy", 0),
    ("grpc.use_local_subchannel_pool", 1),
]

_log = structlog.get_logger()


class _Channel:
    def __init__(self, address: str, credentials: Credentials) -> None:
        self.opened_s = time.monotonic()
        channel = _open_channel(address, credentials)
        self.report = channel.stream_stream(_path(protocol.REPORT), _serialize, pb.Receipt.FromString)
        self.get_counts = channel.unary_unary(_path(protocol.GET_COUNTS), _serialize, pb.Counts.FromString)
        self.watch_routes = channel.unary_stream(_path(protocol.WATCH_ROUTES), _serialize, pb.Routes.FromString)
        self.close = channel.close


class Connection:
    def __init__(self, address: str, credentials: Credentials) -> None:
        self.address = address
        # Whether the last call failed. Updates and probes carry on, and the first to succeed clears it.
        self.failing = False
        # Whether the server is well but gives this controller no answers, as when it has too many applications.
        self.refusing = False
        self.sample_shift = 0
        self._credentials = credentials
        self._channel, self._channel_lock = _Channel(address, credentials), threading.Lock()
        self._is_unreachable = False
        self._metadata = tuple(("authorization", f"Bearer {token}") for token in credentials.tokens[:1])
        self.updates = UpdateStream(self._report, self._received, self._failed)
        self._probe: grpc.Future[pb.Counts] | None = None
        self._closed = threading.Event()
        self._warn_after_s = 0.0

    def counts(self, request: pb.CountsRequest) -> pb.Counts | None:
        """Ask and wait. A server that is failing is only probed, so that it delays one round and no more."""
        deadline_s = time.monotonic() + COUNTS_DEADLINE_S
        try:
            if not self.failing:
                # The answer should include the reports that are on their way.
                self.updates.flush(COUNTS_DEADLINE_S / 2)
                get_counts = self._current_channel().get_counts
                counts: pb.Counts = get_counts(request, timeout=deadline_s - time.monotonic(), metadata=self._metadata)
                self.refusing = False
                return counts
            if self._probe is None or self._probe.done():
                get_counts = self._current_channel().get_counts
                self._probe = get_counts.future(request, timeout=_PROBE_DEADLINE_S, metadata=self._metadata)
                self._probe.add_done_callback(self._probed)
        except grpc.RpcError as error:
            self.refusing = error.code() in _REFUSALS
            self._failed(error)
        except ValueError:  # Another thread has closed the channel.
            pass
        return None

    def watch_routes(self, sender: pb.Sender, on_plan: Callable[[bytes], None]) -> None:
        """Follow the server's route plans until the connection is closed."""
        while not self._closed.is_set():
            try:
                for routes in self._current_channel().watch_routes(sender, metadata=self._metadata):
                    on_plan(routes.plan)
            except grpc.RpcError as error:
                # The other calls tell of the server's health.
                if error.code() in _REFUSALS:
                    self.refusing = True
            except ValueError:  # Another thread has closed the channel.
                pass
            self._closed.wait(_REWATCH_S)

    def close(self) -> None:
        with self._channel_lock:
            self._closed.set()
        self._channel.close()

    def _current_channel(self) -> _Channel:
        """A call that is still waiting has not failed, so a slow lookup or handshake is left to finish."""
        with self._channel_lock:
            old = self._channel
            if not self._is_unreachable or self._closed.is_set() or time.monotonic() - old.opened_s < _REOPEN_S:
                return old
            self._channel = new = _Channel(self.address, self._credentials)
            self._is_unreachable = False
        old.close()
        return new

    def _report(self, updates: Iterator[pb.Update]) -> Iterable[pb.Receipt]:
        return self._current_channel().report(updates, metadata=self._metadata)

    def _probed(self, call: "grpc.Future[pb.Counts]") -> None:
        if call.cancelled():
            return
        if (error := call.exception()) is None:
            self._answered()
        elif isinstance(error, grpc.RpcError):
            self._is_unreachable = error.code() == grpc.StatusCode.UNAVAILABLE

    def _received(self, receipt: pb.Receipt) -> None:
        if receipt.refusal:
            self._is_unreachable = False
            self._refused(receipt.refusal)
        else:
            self.sample_shift = min(receipt.sample_shift, protocol.MAX_SAMPLE_SHIFT)
            self._answered()

    def _answered(self) -> None:
        self._is_unreachable = False
        if self.failing:
            self.failing = False
            _log.info("rbc_server_back", server=self.address)

    def _failed(self, error: grpc.RpcError) -> None:
        self._is_unreachable = error.code() == grpc.StatusCode.UNAVAILABLE
        if error.code() in _REFUSALS:
            self._refused(error.details())
        elif not self.failing and not self._closed.is_set():
            self.failing = True
            _log.warning("rbc_server_lost", server=self.address, error=error.details(), hint=_HINTS.get(error.code()))

    def _refused(self, cause: str | None) -> None:
        if time.monotonic() >= self._warn_after_s:
            self._warn_after_s = time.monotonic() + _REPEAT_WARNING_S
            _log.warning("rbc_server_refused", server=self.address, error=cause)


def _open_channel(address: str, credentials: Credentials) -> grpc.Channel:
    # Without a scheme, gRPC would read a host called "unix" or "dns" as one.
    target = f"dns:///{address}"
    if credentials.ca_pem is None and credentials.cert_pem is None:
        return grpc.insecure_channel(target, _OPTIONS)
    tls = grpc.ssl_channel_credentials(credentials.ca_pem, credentials.key_pem, credentials.cert_pem)
    return grpc.secure_channel(target, tls, _OPTIONS)


def _path(method: str) -> str:
    return f"/{protocol.SERVICE}/{method}"


def _serialize(message: Message) -> bytes:
    return message.SerializeToString()
