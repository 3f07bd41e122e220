"""Which backend each span's time belongs to.

A call begins where a request leaves one service for another: at a client span if there is one, since its times are on
the caller's clock and include the network, and otherwise at the other service's first span. The backend is the service
that answered. If that one is not instrumented, it is whatever the client span says about its peer. Time belongs to the
innermost call, so a slow database is found however many services stand in front of it.
"""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from testbed.analyze.spans import Kind, SpanTable
from testbed.arrays import Array, closest

# The service that took the request, outside any call.
OWN = -1


def plain_name(name: str) -> str:
    """Accents composed, as people type them, and no control characters, which a terminal would obey."""
    return unicodedata.normalize("NFC", name if name.isprintable() else repr(name)[1:-1])


class Labels:
    """The labels of a table as arrays. A service, a peer or a span's name is a position in `names`."""

    def __init__(self, table: SpanTable) -> None:
        labels = table.labels
        self._ids: dict[str, int] = {}
        details = defaultdict(set)
        for label in labels:
            details[label.peer.name].add(label.peer.detail)
        peers = [
            peer.name + peer.detail * (len(details[peer.name] - {""}) > 1) if peer.name else ""
            for peer in (label.peer for label in labels)
        ]
        self.kind = np.array([label.kind for label in labels], np.int8)
        self.service = self._number(label.service for label in labels)
        self.name = self._number(label.name or "(unnamed)" for label in labels)
        self.peer = self._number(peers)
        self.peer_is_service = np.array([label.peer.is_service for label in labels])
        self.names = list(self._ids)
        # One process that says nothing about its calls, as with spans that were added by hand.
        self.by_span_name = len(set(self.service.tolist())) == 1 and Kind.CLIENT not in self.kind and not table.sampled

    def _number(self, names: Iterable[str]) -> Array:
        printable = map(plain_name, names)
        return np.array([self._ids.setdefault(name, len(self._ids)) if name else OWN for name in printable], np.int32)


def find_backends(parent: Array, label: Array, labels: Labels) -> Array:
    """Each span's backend, as a position in `labels.names`, or `OWN`."""
    is_root = parent == np.arange(len(parent))
    service, kind, peer = labels.service[label], labels.kind[label], labels.peer[label]
    is_client = kind == Kind.CLIENT
    is_leaf = np.bincount(parent[~is_root], minlength=len(parent)) == 0
    entered = (service != service[parent]) | ((kind == Kind.SERVER) & is_client[parent])
    # Each rule overrides those before it.
    backend = np.where(is_leaf & (is_client | labels.by_span_name), labels.name[label], OWN)
    backend = np.where(peer != OWN, peer, backend)
    # A client span under a service name of its own stands in for a database that reports nothing.
    backend = np.where(entered & ~labels.peer_is_service[label], service, backend)
    answers = np.flatnonzero(entered & ~is_client & is_client[parent] & ~is_root)
    backend[parent[answers]] = service[answers]
    backend[is_root] = OWN
    inherited: Array = backend[closest(parent, backend != OWN)]
    return inherited
