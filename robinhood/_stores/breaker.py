"""Whether a server may be used, and the deletions that it is owed.

The first failure opens the breaker, and from then on requests skip the server. A thread of its own tries the server
until it answers, so no request waits for it twice. Before reads resume, that thread deletes every key whose write or
deletion failed: a server that was only frozen or cut off still holds their old values.
"""

import logging
import math
import os
import threading
from collections.abc import Callable, Collection, Iterable
from time import monotonic

from robinhood._daemon import try_daemon
from robinhood._interruptions import raise_if_interruption
from robinhood._stores.protocol import ProtocolError, RefusalError

RETRY_S = 0.05
MAX_OWED_KEYS = 50_000

# After an outage the other workers of this host may owe deletions too. They get this long to make them.
_GRACE_S = 3 * RETRY_S
# A server that has to be set up differently is tried less often.
_REFUSED_RETRY_S = 0.5
_MAX_REFUSALS = 8
_PROBE_KEY = b"robinhood-probe"

_log = logging.getLogger("robinhood.client")


class Breaker:
    _grace_s = _GRACE_S
    # Whether a failure is followed by the grace even if the very next try succeeds.
    _always_waits = False

    def __init__(
        self, address: str, delete: Callable[[list[bytes]], object], generation_keys: Collection[bytes]
    ) -> None:
        """`delete` blocks and raises `OSError`. Deleting `generation_keys` invalidates every entry on the server."""
        self.address, self._delete, self._generation_keys = address, delete, generation_keys
        self._owed: set[bytes] = set()
        self._paying: set[bytes] = set()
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
            self._owed.update(owed)
            if len(self._owed) > MAX_OWED_KEYS:
                self._owed = self._in_short(self._owed)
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
        """These were deleted without delay."""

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
            self._pay(owed, [])
        except OSError as error:
            raise_if_interruption(error)
            _log.warning("closing with %d deletions still owed to the cache server at %s", len(owed), self.address)

    def after_fork(self) -> None:
        self._lock, self._stop_repair = threading.Lock(), None

    def _repair(self, stop: threading.Event, cause: BaseException | None) -> None:
        pid, has_said, resume_s = os.getpid(), False, math.inf if self._always_waits and cause is not None else 0.0
        while not stop.is_set() and os.getpid() == pid:
            # The grace is yet to begin while this is infinite.
            is_last = monotonic() >= resume_s
            with self._lock:
                paying = self._paying = self._paying | self._owed
                self._owed = set()
            try:
                self._pay(self._due(paying, is_last), [_PROBE_KEY])
            except OSError as error:
                if isinstance(error, ProtocolError):
                    self._note_refusal(error)
                elif not has_said:
                    _log.warning(
                        "the cache server at %s is down (%s); loading without it", self.address, cause or error
                    )
                has_said, resume_s = True, math.inf
                self._fail()
                stop.wait(_REFUSED_RETRY_S if isinstance(error, RefusalError) else RETRY_S)
                continue
            if has_said:
                _log.info("the cache server at %s is back", self.address)
            has_said = False
            if self._settle(stop, is_last):
                return
            if resume_s == math.inf:
                resume_s = monotonic() + self._grace_s
            elif not is_last:
                stop.wait(RETRY_S)

    def _due(self, paying: set[bytes], is_last: bool) -> set[bytes]:
        return paying

    def _pay(self, keys: Collection[bytes], probe: list[bytes]) -> None:
        self._delete([*keys, *probe])

    def _in_short(self, keys: set[bytes]) -> set[bytes]:
        """Fewer keys, whose deletion does at least as much."""
        return set(self._generation_keys)

    def _note_refusal(self, error: ProtocolError) -> None:
        """A server can answer the probe and still refuse what requests need, so each refusal is logged, once."""
        if (kind := str(error)[:40]) not in self._refusals and len(self._refusals) < _MAX_REFUSALS:
            self._refusals.add(kind)
            _log.warning("the cache server at %s cannot be used: %s; loading without it", self.address, error)

    def _fail(self) -> None:
        with self._lock:
            self.reachable = False
            if len(self._paying) > MAX_OWED_KEYS:
                self._paying = self._in_short(self._paying)

    def _settle(self, stop: threading.Event, is_last: bool) -> bool:
        """After a payment. Returns whether the repair is over."""
        with self._lock:
            if self._stop_repair is not stop:
                return True
            self.reachable, self._paying = True, set()
            if self._owed or not is_last:
                return False
            self.up, self._stop_repair = True, None
            return True
