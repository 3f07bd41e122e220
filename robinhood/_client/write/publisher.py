"""Sends this process's notices to the stream, in order, keeping them for as long as Redis is out of reach."""

import logging
import os
import threading

from robinhood._client.runtime.base import Signal
from robinhood._client.write import notices
from robinhood._client.write.notices import Notice
from robinhood._client.write.stream import RETRY_S, Fate, Mark, Stream
from robinhood._daemon import start_daemon
from robinhood._stores.central.redis_url import describe

# Beyond this, the notices that are waiting become a single one that drops everything.
MAX_UNSENT_KEYS = 200_000

_BATCH = 500
# How often an idle publisher looks whether its last notice is still there.
_CHECK_S = 1.0

_log = logging.getLogger("robinhood.client")


class Publisher:
    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._last: Mark | None = None
        self._lock = threading.Lock()
        self._unsent: list[Notice] = []
        self._unsent_keys = 0
        self._next_attempt = Signal()
        self._wake, self._stopping = threading.Event(), threading.Event()
        self.connected = True
        self._thread = start_daemon("robinhood-publish", self._run)

    def publish(self, notice: Notice) -> Signal:
        """The signal is set once the notice has been sent, or has to wait for Redis's return."""
        with self._lock:
            self._unsent.append(notice)
            self._unsent_keys += len(notice.keys)
            if self._unsent_keys > MAX_UNSENT_KEYS:
                self._unsent, self._unsent_keys = [notices.EVERYTHING], 0
            attempt = self._next_attempt
        self._wake.set()
        return attempt

    def stop(self) -> bool:
        """Make a last attempt, and return whether everything has been sent."""
        self._stopping.set()
        self._wake.set()
        self._thread.join()
        return not self._unsent

    def _run(self) -> None:
        pid, last = os.getpid(), False
        while not last:
            self._wake.wait(None if self._last is None else _CHECK_S)
            self._wake.clear()
            last = self._stopping.is_set()
            if os.getpid() != pid:
                return
            if not self._attempt():
                self._stopping.wait(RETRY_S)
                self._wake.set()
        self._stream.reconnect()

    def _attempt(self) -> bool:
        with self._lock:
            sending, self._unsent, self._unsent_keys = self._unsent, [], 0
            attempt, self._next_attempt = self._next_attempt, Signal()
        try:
            if self._last is not None and not sending:
                self._send(sending)
            while sending:
                self._send(sending)
        except Exception as error:
            if self.connected:
                _log.warning("invalidations wait until Redis can be reached: %s", describe(error))
            self.connected = False
            self._stream.reconnect()
            with self._lock:
                self._unsent[:0] = sending
                self._unsent_keys += sum(len(notice.keys) for notice in sending)
        attempt.set()
        return self.connected

    def _send(self, sending: list[Notice]) -> None:
        """Send the first of them, and see to it that the last one sent before has not been lost."""
        # A small first step after a failure, so that retrying costs little.
        count = _BATCH if self.connected else 1
        mark, fate = self._stream.add(sending[:count], self._last)
        del sending[:count]
        self._last, self.connected = mark or (self._last if fate is Fate.KEPT else None), True
        if fate is Fate.ROLLED_BACK:
            _log.warning("Redis has lost invalidations that it had taken, so all app servers drop their entries")
            sending.append(notices.EVERYTHING)
