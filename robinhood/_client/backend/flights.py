"""Loads that are under way in this process, and whether it is safe and worth while to wait for one."""

import contextlib
import os
import socket
import threading
from collections.abc import Iterator
from contextvars import ContextVar
from functools import cache, partial
from hashlib import blake2b
from pathlib import Path
from typing import Any
from weakref import ref

from robinhood._client.entries.codec import TOKEN_BYTES, Lease, Payload
from robinhood._client.runtime.base import Signal
from robinhood._clock import now
from robinhood._interruptions import raise_if_interruption
from robinhood._native import getpid

# The flights whose loaders the current code is running inside.
leading: ContextVar[tuple["Flight", ...]] = ContextVar("robinhood.leading", default=())

# Shared by all the caches of the process, since they may share a partition.
# Weak, so that one whose load was interrupted before it could land is forgotten.
_flights: dict[bytes, "ref[Flight]"] = {}


class Flight:
    """One call of a loader."""

    def __init__(self, loop: Any, lease_s: float) -> None:
        self.id = os.urandom(TOKEN_BYTES)
        self.until_s = now() + lease_s
        self.landed = Signal()
        self.names: list[bytes] = []
        # Once it has landed: each value as a payload, from which every waiter makes its own copy, or None for a value
        # that nobody else may have. With neither these nor an error, the load was interrupted.
        self.results: dict[bytes, Payload | None] | None = None
        # Names whose lease seemed to fail. It may yet arrive, after a delete that this load has not seen.
        self.disowned: set[bytes] = set()
        self.error: Exception | None = None
        self.waiters: list[object] = []
        self._awaiting: list[Flight] = []
        self._thread, self._loop = threading.get_ident(), loop
        _flights[self.id] = ref(self, partial(_flights.pop, self.id))

    def land(self) -> None:
        _flights.pop(self.id, None)
        self.landed.set()

    def lease(self, token: bytes | None) -> Lease:
        return Lease(token or self.id, self.id, self.until_s, _host(), getpid())

    @contextlib.contextmanager
    def awaited(self, loop: Any) -> Iterator[bool]:
        """Count the caller as a waiter. Gives False if the flight could never land while the caller waits."""
        mine = leading.get()
        self.waiters.append(None)
        for flight in mine:
            flight._awaiting.append(self)
        try:
            blocks_it = self._thread == threading.get_ident() and (loop is None or loop is not self._loop)
            yield self.landed.is_set or not (blocks_it or self._needs_any_of(mine))
        finally:
            self.waiters.pop()
            for flight in mine:
                flight._awaiting.remove(self)

    def _needs_any_of(self, mine: tuple["Flight", ...]) -> bool:
        seen, pending = set(), [self]
        while pending:
            if (flight := pending.pop()) not in seen:
                seen.add(flight)
                pending += flight._awaiting
        return not seen.isdisjoint(mine)


def local_flight(lease: Lease) -> Flight | None:
    flight = _flights.get(lease.flight_id) if lease.pid == getpid() else None
    return None if flight is None else flight()


def is_live(lease: Lease, lease_s: float) -> bool:
    """Whether the holder of a lease may yet store a value in time."""
    # An expiry too far ahead was written by a process whose clock leads ours.
    if not 0 < lease.until_s - now() <= 2 * lease_s:
        return False
    if lease.host != _host():
        return True
    if lease.pid == getpid():
        return lease.flight_id in _flights
    try:
        os.kill(lease.pid, 0)
    except PermissionError:
        pass
    except (OSError, OverflowError) as error:
        raise_if_interruption(error)
        return False
    return not _is_halted(lease.pid)


def _is_halted(pid: int) -> bool:
    """Whether a process is stopped, or has exited and is yet to be reaped. Only Linux tells."""
    try:
        with open(f"/proc/{pid}/stat", "rb", buffering=0) as file:
            return file.read().rpartition(b") ")[2][:1] in (b"T", b"t", b"Z")
    except OSError as error:
        raise_if_interruption(error)
        return False


@cache
def _host() -> bytes:
    """The same for processes that can see each other's ids."""
    try:
        # Machines that were made from one image can have the same name, and the same first namespace.
        namespace = os.readlink("/proc/self/ns/pid") + Path("/proc/sys/kernel/random/boot_id").read_text()
    except OSError:
        namespace = ""
    return blake2b(os.fsencode(socket.gethostname() + namespace), digest_size=8).digest()
