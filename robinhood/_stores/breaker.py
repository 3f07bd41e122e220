"""Whether a server may be used, and the deletions that it is owed.

The first failure opens the breaker, and from then on requests skip the server. A thread of its own tries the server
until it answers, so no request waits for it twice. Before reads resume, that thread deletes every key whose write or
deletion failed: a server that was only frozen or cut off still holds their old values.
"""

import logging
import os
import threading
from collections.abc import Callable, Collection, Iterable
from time import monotonic

from robinhood._daemon import try_daemon
from robinhood._interruptions import raise_if_interruption
from robinhood._stores.protocol import ProtocolError, RefusalError

RETRY_S = 0.05
MAX_OWED_KEYS = 50_000
# What a central server gives the other app servers to pay in: the default timeout, and the time to notice a failover.
FLEET_GRACE_S = 0.75

# After an outage the other workers of this host may owe deletions too. They get this long to make them.
_GRACE_S = 3 * RETRY_S
# A server that has to be set up differently is tried less often.
_REFUSED_RETRY_S = 0.5
_MAX_REFUSALS = 8
_PROBE_KEY = b"robinhood-probe"

_log = logging.getLogger("robinhood.client")


OnPaid = Callable[[list[bytes]], object]


class Breaker:
    def __init__(
        self,
        address: str,
        delete: Callable[[list[bytes]], object],
        generation_keys: Collection[bytes],
        on_paid: OnPaid | None = None,
        may_fail_over: bool = False,
    ) -> None:
        """`delete` blocks and raises `OSError`. Deleting `generation_keys` invalidates every entry on the server.

        A central server has `on_paid`, which is told of late deletions: others may have copied the old values. If it
        may fail over, they can do that from the old primary early in the grace, so all are made again at its end.
        """
        self.address, self._delete, self._generation_keys, self._on_paid = address, delete, generation_keys, on_paid
        self._may_fail_over = may_fail_over
        self._owed: set[bytes] = set()
        self._paying: set[bytes] = set()
        self._repeats: set[bytes] = set()
        self._owes_everything = False
        self._refusals: set[str] = set()
        self._lock = threading.Lock()
        self._stop_repair: threading.Event | None = None
        # Reads need `up`. Deletions need only `reachable`, so that new debts cannot keep a working server down.
        self.up = self.reachable = True

    def trip(self, error: BaseException | None, owed: Iterable[bytes] = ()) -> None:
        if isinstance(error, ProtocolError):
            self._note_refusal(error)
        with self._lock:
            self.up = False
            self.reachable &= error is None
            if not self._owes_everything:
                self._owed.update(owed)
            if len(self._owed) > MAX_OWED_KEYS:
                self._owed, self._owes_everything = set(self._generation_keys), True
            if self._stop_repair is not None:
                return
            stop = self._stop_repair = threading.Event()
        started = None
        try:
            started = try_daemon("robinhood-repair", lambda: self._repair(stop, error))
        finally:
            if started is None:
                # The next request tries again.
                stop.set()
                self._stop_repair = None

    def note_deleted(self, keys: Iterable[bytes]) -> None:
        if self._may_fail_over and not self.up:
            with self._lock:
                self._repeats.update(keys)

    def skip(self) -> None:
        """Note that a request went without the server."""
        if self._stop_repair is None and not self.up:
            self.trip(None)

    def close(self) -> None:
        """Stop repairing, after one last try at the debts. Any later use starts again."""
        with self._lock:
            stop, self._stop_repair = self._stop_repair, None
            owed = list(self._owed | self._paying)
        if stop is not None:
            stop.set()
        try:
            self._pay(owed, probe=False)
        except OSError as error:
            raise_if_interruption(error)
            _log.warning("closing with %d deletions still owed to the cache server at %s", len(owed), self.address)

    def after_fork(self) -> None:
        self._lock, self._stop_repair = threading.Lock(), None

    def _repair(self, stop: threading.Event, cause: BaseException | None) -> None:
        pid, is_central, outage = os.getpid(), self._on_paid is not None, False
        # Other app servers may have failed to reach a central server, however soon it answers again.
        needs_grace, resume_s = is_central and cause is not None, 0.0
        while not stop.is_set() and os.getpid() == pid:
            in_grace = not needs_grace and monotonic() < resume_s
            with self._lock:
                paying = self._paying = self._paying | self._owed
                self._owed, self._owes_everything = set(), False
                repeats = set() if needs_grace or in_grace else self._repeats.copy()
            try:
                self._pay(paying | repeats, probe=True)
            except OSError as error:
                if isinstance(error, ProtocolError):
                    self._note_refusal(error)
                elif not outage:
                    _log.warning(
                        "the cache server at %s is down (%s); loading without it", self.address, cause or error
                    )
                outage = needs_grace = True
                self._fail(paying)
                stop.wait(_REFUSED_RETRY_S if isinstance(error, RefusalError) else RETRY_S)
                continue
            with self._lock:
                self.reachable, self._paying = True, self._paying if stop.is_set() else set()
            self.note_deleted(paying if needs_grace or in_grace else ())
            if outage:
                _log.info("the cache server at %s is back", self.address)
            if needs_grace:
                outage, needs_grace, resume_s = False, False, monotonic() + (FLEET_GRACE_S if is_central else _GRACE_S)
            elif in_grace:
                stop.wait(RETRY_S)
            elif self._settle(stop):
                return

    def _pay(self, keys: Collection[bytes], probe: bool) -> None:
        self._delete([*keys, *[_PROBE_KEY] * probe])
        if keys and self._on_paid is not None:
            self._on_paid(list(keys))

    def _note_refusal(self, error: ProtocolError) -> None:
        """A server can answer the probe and still refuse what requests need, so each refusal is logged, once."""
        if (kind := str(error)[:40]) not in self._refusals and len(self._refusals) < _MAX_REFUSALS:
            self._refusals.add(kind)
            _log.warning("the cache server at %s cannot be used: %s; loading without it", self.address, error)

    def _fail(self, paying: set[bytes]) -> None:
        with self._lock:
            self.reachable = False
            if len(paying) > MAX_OWED_KEYS:
                self._paying = set(self._generation_keys)

    def _settle(self, stop: threading.Event) -> bool:
        with self._lock:
            if self._stop_repair is not stop:
                return True
            self._repeats = set()
            if self._owed:
                return False
            self.up, self.reachable, self._stop_repair = True, True, None
            return True
