"""How a backend is called: loads over gRPC with MessagePack bodies, and changes of capacity over HTTP."""

from collections.abc import Mapping
from typing import Annotated, Any

import grpc
import httpx
import msgspec
from msgspec import Meta, Struct

from robinhood._units import MB

SERVICE, METHOD = "robinhood.testbed.v1.Backend", "Load"
MAX_LOAD_KEYS = 20_000
MAX_LOAD_BYTES = 256 * MB
MAX_DELAY_S = 60

CHANNEL_OPTIONS = (
    ("grpc.max_receive_message_length", MAX_LOAD_BYTES + MB),
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),
    # Backends and app servers start together, so the first attempts to connect often fail.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 200),
)


class Load(Struct, frozen=True, array_like=True):
    """Answered with a list of values, in the order of the keys. The list is empty if the load was shed."""

    backend: str
    keys: Annotated[list[str], Meta(min_length=1, max_length=MAX_LOAD_KEYS)]
    sizes_bytes: list[Annotated[int, Meta(ge=0)]]

    def __post_init__(self) -> None:
        if len(self.keys) != len(self.sizes_bytes) or sum(self.sizes_bytes) > MAX_LOAD_BYTES:
            raise ValueError(f"a load has one size for each key, and at most {MAX_LOAD_BYTES:,} bytes in all")


class Change(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """PUT /backends takes one of these for each backend that it names. What is left out stays as it is."""

    quota: Annotated[float, Meta(gt=0, le=1)] | None = None
    delay_s: Annotated[float, Meta(ge=0, le=MAX_DELAY_S)] | None = None


def load_method(channel: grpc.Channel | grpc.aio.Channel) -> Any:
    """A function from a `Load` to its values, which is awaited if the channel is an asyncio one."""
    decode = msgspec.msgpack.Decoder(list[bytes]).decode
    return channel.unary_unary(f"/{SERVICE}/{METHOD}", msgspec.msgpack.encode, decode)


def put_changes(http: httpx.Client, admin: str, changes: Mapping[str, Change]) -> None:
    http.put(f"http://{admin}/backends", content=msgspec.json.encode(changes)).raise_for_status()
