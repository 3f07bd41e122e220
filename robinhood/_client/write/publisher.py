"""Sends this process's notices to the stream, in order, keeping them for as long as Redis is out of reach."""

import logging
import os
import threading

from redis import Redis, RedisError

from robinhood._client.runtime.base import Signal
from robinhood._client.write import notices
from robinhood._client.write.notices import Notice
from robinhood._daemon import start_daemon

RETRY_S = 0.05
# Beyond this, the notices that are waiting become a single one that drops everything.
MAX_UNSENT_KEYS = 200_000

_BATCH = 500

_log = logging.getLogger("robinhood.client")


class Publisher:
    def __init__(self, client: Redis, stream: str, backlog: int) -> None:
        self._client, self._stream, self._backlog = client, stream, backlog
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
            self._wake.wait()
            self._wake.clear()
            last = self._stopping.is_set()
            if os.getpid() != pid:
                return
            if not self._attempt():
                self._stopping.wait(RETRY_S)
                self._wake.set()

    def _attempt(self) -> bool:
        with self._lock:
            sending, self._unsent, self._unsent_keys = self._unsent, [], 0
            attempt, self._next_attempt = self._next_attempt, Signal()
        try:
            while sending:
                # A small first step after a failure, so that retrying costs little.
                count = _BATCH if self.connected else 1
                self._send(sending[:count])
                del sending[:count]
                self.connected = True
        except (RedisError, OSError) as error:
            if self.connected:
                _log.warning("invalidations wait until Redis can be reached: %s", error)
            self.connected = False
            with self._lock:
                self._unsent[:0] = sending
                self._unsent_keys += sum(len(notice.keys) for notice in sending)
        attempt.set()
        return not sending

    def _send(self, batch: list[Notice]) -> None:
        pipeline = self._client.pipeline(transaction=False)
        for notice in batch:
            pipeline.xadd(
                self._stream, {notices.FIELD: notices.encode(notice)}, maxlen=self._backlog, approximate=False
            )
        pipeline.execute()
