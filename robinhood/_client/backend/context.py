"""What all the backends of one cache share."""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

from robinhood._client.entries.codec import Codec
from robinhood._client.reporting.recorder import Recorder
from robinhood._client.reporting.token_bucket import TokenBucket
from robinhood._client.runtime.base import Runtime
from robinhood._config import Config
from robinhood._discovery import hooks
from robinhood._native import getpid
from robinhood._stores.base import Partition

_REFRESH_BURST_S = 2.0

# For each key that was set, the fingerprint of its new entry and its TTL.
NewValues = Mapping[bytes, tuple[bytes, float]]


class Announcer(Protocol):
    """Tells the other app servers which keys have changed: those of one backend, or with None of any."""

    def publish(self, backend: str | None, keys: Sequence[bytes]) -> object:
        """For a caller that cannot wait."""

    def publish_if_running(self, backend: str | None, keys: Sequence[bytes]) -> object:
        """For a background thread, which must not open a cache that has been closed."""

    async def announce(
        self,
        backend: str | None,
        keys: Sequence[bytes],
        applied: Mapping[str, Partition],
        values: NewValues,
        runtime: Runtime,
    ) -> None:
        """Publish a change that has been made in the `applied` partitions, and wait until it is on its way."""


class Context:
    def __init__(self, config: Config, start: Callable[[], None]) -> None:
        """`start` starts the cache's threads in this process, and sets `running_pid`."""
        self.config, self.start = config, start
        self.lease_s, self._discovers = config.client.lease_s, config.discovers
        self.codec, self.recorder = Codec(config.client), Recorder(config)
        self.refresh_budget = TokenBucket(config.client.refreshes_per_s, _REFRESH_BURST_S)
        self.fleet: Announcer | None = None
        # The process that the threads are running in, or zero.
        self.running_pid = 0

    def running(self) -> Recorder:
        if self.running_pid != getpid():
            self.start()
        return self.recorder

    def look_around(self) -> Recorder:
        """`running`, for a caller whose next calls may be worth discovering: a request begins, or a key has missed."""
        if self._discovers:
            hooks.install()
        return self.running()
