"""What a span's kind and attributes say, by OpenTelemetry's conventions and those of OpenTracing before them."""

import re
from collections.abc import Mapping

from robinhood._wire.otlp import HITS, MISSES, REASON
from testbed.analyze.spans import NO_PEER, Kind, Peer, SpanTable

_SERVICE_KEYS = ("peer.service", "service.peer.name")
_SYSTEM_KEYS = ("db.system.name", "db.system", "db.type", "messaging.system")
_DATABASE_KEYS = ("db.namespace", "db.name", "db.instance")
_HOST_KEYS = ("server.address", "net.peer.name", "peer.hostname", "http.host")
_PORT_KEYS = ("server.port", "net.peer.port", "peer.port")
_URL_KEYS = ("url.full", "http.url")
_METHOD_KEYS = ("http.request.method", "http.method")
_RPC_SERVICE, _ROUTE = "rpc.service", "http.route"
ADDRESS, KIND = "network.peer.address", "span.kind"
# Given in place of a kind, for a span that its parent does not wait for. Its kind is then in its attributes.
FOLLOWS_FROM = "FOLLOWS_FROM"

# The only attributes that a reader has to pick out.
WANTED = frozenset(
    (*_SERVICE_KEYS, *_SYSTEM_KEYS, *_DATABASE_KEYS, *_HOST_KEYS, *_PORT_KEYS, *_URL_KEYS, *_METHOD_KEYS)
) | {_RPC_SERVICE, _ROUTE, ADDRESS, KIND, HITS, MISSES, REASON}

# In the order of OTLP's numbers.
_KIND_NAMES = {
    "unspecified": Kind.INTERNAL,
    "internal": Kind.INTERNAL,
    "server": Kind.SERVER,
    "client": Kind.CLIENT,
    "producer": Kind.CLIENT,
    "consumer": Kind.CONSUMER,
}
_KINDS = _KIND_NAMES | {str(number): kind for number, kind in enumerate(_KIND_NAMES.values())}
# Most spans are described like an earlier one, but those with a URL of their own are not.
_MAX_REMEMBERED = 50_000
_URL = re.compile(r"\w+://(?:[^/?#@]*@)?(\[[^\]]*\]|[^/?#:]+)(:\d+)?")

Attributes = Mapping[str, object]


def describe(
    table: SpanTable, trace_id: str | None, service: str, name: str, kind: object, found: list[tuple[str, object]]
) -> int:
    """The label of a span, given its kind as the file spells it and those of its attributes that are `WANTED`."""
    key = (service, name, kind, *found)
    try:
        return table.described[key]
    except KeyError:
        pass
    except TypeError:
        # A list or an object, where the conventions have text.
        return describe(table, trace_id, service, name, str(kind), [(key, str(value)) for key, value in found])
    attributes = dict(found)
    label = _label(table, service, name, _kind(kind, attributes), attributes)
    if REASON in attributes and trace_id:
        trace = table.trace(trace_id)
        table.sampled[trace] = table.sampled.get(trace, False) or attributes[REASON] == "sampled"
    elif len(table.described) < _MAX_REMEMBERED:
        table.described[key] = label
    return label


def _kind(given: object, found: Attributes) -> Kind:
    if given == FOLLOWS_FROM:
        return Kind.CONSUMER if _kind(None, found) in (Kind.SERVER, Kind.CONSUMER) else Kind.ASYNC
    text = str(found.get(KIND) if given is None else given).strip().lower()
    return _KINDS.get(text.removeprefix("span_kind_").removeprefix("spankind."), Kind.INTERNAL)


def _label(table: SpanTable, service: str, name: str, kind: Kind, found: Attributes) -> int:
    if kind in (Kind.SERVER, Kind.CONSUMER, Kind.ASYNC):
        return table.label(service, _routed(name, found), kind)
    if MISSES in found and str(found[MISSES]) == "0" and str(found.get(HITS, 0)) != "0":
        # RobinHood answered from its cache, so nobody waited for the backend.
        return table.label(service, name, Kind.INTERNAL)
    peer = _peer(found, is_client=kind is Kind.CLIENT)
    return table.label(service, name, Kind.CLIENT if peer.name else kind, peer)


def _routed(name: str, found: Attributes) -> str:
    """A server span is often named after the method alone, or after a URL with ids in it."""
    route = str(found.get(_ROUTE) or "")
    return name if route in name else f"{_first(found, _METHOD_KEYS)} {route}".lstrip()


def _peer(found: Attributes, is_client: bool) -> Peer:
    if service := _first(found, _SERVICE_KEYS):
        return Peer(service, "", True)
    if system := _first(found, _SYSTEM_KEYS):
        database = _first(found, _DATABASE_KEYS)
        return Peer(system, database and f"/{database}")
    if not is_client:
        return NO_PEER
    if service := _first(found, (_RPC_SERVICE,)):
        return Peer(service)
    port = _first(found, _PORT_KEYS)
    if host := _first(found, _HOST_KEYS):
        return Peer(host, port and f":{port}")
    if url := _URL.match(_first(found, _URL_KEYS)):
        return Peer(url[1], url[2] or "")
    return Peer(_first(found, (ADDRESS,)), port and f":{port}")


def _first(found: Attributes, keys: tuple[str, ...]) -> str:
    for key in keys:
        if value := found.get(key):
            return str(value)
    return ""
