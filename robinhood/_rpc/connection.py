"""A controller's connection to one RBC server. No call waits without a deadline, and none raises."""

import threading
import time
from collections.abc import Callable
from functools import partial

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


class Connection:
    def __init__(self, address: str, credentials: Credentials) -> None:
        self.address = address
        # Whether the last call failed. Updates and probes carry on, and the first to succeed clears it.
        self.failing = False
        self.sample_shift = 0
        self._channel = _open_channel(address, credentials)
        self._metadata = tuple(("authorization", f"Bearer {token}") for token in credentials.tokens[:1])
        report = self._channel.stream_stream(_path(protocol.REPORT), _serialize, pb.Receipt.FromString)
        self.updates = UpdateStream(partial(report, metadata=self._metadata), self._received, self._failed)
        self._get_counts = self._channel.unary_unary(_path(protocol.GET_COUNTS), _serialize, pb.Counts.FromString)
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
                return self._get_counts(request, timeout=deadline_s - time.monotonic(), metadata=self._metadata)
            if self._probe is None or self._probe.done():
                self._probe = self._get_counts.future(request, timeout=_PROBE_DEADLINE_S, metadata=self._metadata)
                self._probe.add_done_callback(self._probed)
        except grpc.RpcError as error:
            self._failed(error)
        except ValueError:  # Another thread has closed the channel.
            pass
        return None

    def watch_routes(self, sender: pb.Sender, on_plan: Callable[[bytes], None]) -> None:
        """Follow the server's route plans until the connection is closed."""
        watch = self._channel.unary_stream(_path(protocol.WATCH_ROUTES), _serialize, pb.Routes.FromString)
        while not self._closed.is_set():
            try:
                for routes in watch(sender, metadata=self._metadata):
                    on_plan(routes.plan)
            except (grpc.RpcError, ValueError):
                pass  # The other calls tell of the server's health.
            self._closed.wait(_REWATCH_S)

    def close(self) -> None:
        self._closed.set()
        self._channel.close()

    def _probed(self, call: "grpc.Future[pb.Counts]") -> None:
        if not call.cancelled() and call.exception() is None:
            self._answered()

    def _received(self, receipt: pb.Receipt) -> None:
        if receipt.refusal:
            self._refused(receipt.refusal)
        else:
            self.sample_shift = min(receipt.sample_shift, protocol.MAX_SAMPLE_SHIFT)
            self._answered()

    def _answered(self) -> None:
        if self.failing:
            self.failing = False
            _log.info("rbc_server_back", server=self.address)

    def _failed(self, error: grpc.RpcError) -> None:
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
