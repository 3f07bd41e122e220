"""The central cache's life in one process."""

import os
import threading
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from robinhood._client.central.partition import CentralPartition
from robinhood._client.central.rewrites import Rewrites
from robinhood._client.keys.store_keys import is_token_key, prefix
from robinhood._client.reporting.recorder import Recorder
from robinhood._config import Config
from robinhood._daemon import start_daemon
from robinhood._errors import ConfigError
from robinhood._stores.central.base import Servers

if TYPE_CHECKING:
    from robinhood._client.central.on_loop import LoopCentralPartition

CHECK_S = 0.25


class Tier:
    def __init__(self, config: Config, recorder: Recorder, drop_copies: Callable[[Sequence[bytes]], None]) -> None:
        """`drop_copies` blocks, and has every app server drop its copies of keys that have changed."""
        self._recorder, self.drop_copies, self.rewrites = recorder, drop_copies, Rewrites()
        self._timeout_s = config.client.timeout_s
        # Of the backends that this process has used.
        self.generation_keys: list[bytes] = []
        try:
            self._servers = self._open(config)
        except ModuleNotFoundError as error:
            if error.name not in ("redis", "zfec"):
                raise
            extra = "redis" if error.name == "redis" else "redundancy"
            raise ConfigError(
                f"central.{extra} needs the {error.name} package: pip install 'robinhood-cache[{extra}]'"
            ) from None
        self.blocking = CentralPartition(self._servers, recorder)
        self._on_loop: dict[None, LoopCentralPartition] = {}
        self._stopping: threading.Event | None = None

    def partition(self, on_loop: bool) -> CentralPartition:
        if not on_loop:
            return self.blocking
        from robinhood._client.central.on_loop import LoopCentralPartition

        return self._on_loop.get(None) or self._on_loop.setdefault(
            None, LoopCentralPartition(self._servers, self._recorder, self._timeout_s)
        )

    def start(self) -> None:
        if self._stopping is None:
            stopping = threading.Event()
            start_daemon("robinhood-check", lambda: self._check(stopping))
            self._stopping = stopping

    def close(self) -> None:
        # First, so that it is this thread that makes the owed deletions, while their notices can still be sent.
        self._servers.close()
        stopping, self._stopping = self._stopping, None
        if stopping is not None:
            stopping.set()
        for partition in self._on_loop.values():
            partition.close()

    def after_fork(self) -> None:
        self._stopping = None
        self._servers.after_fork()
        for partition in self._on_loop.values():
            partition.after_fork()

    def _check(self, stopping: threading.Event) -> None:
        pid = os.getpid()
        while not stopping.wait(CHECK_S) and os.getpid() == pid:
            self._servers.check()
        if os.getpid() == pid and self._stopping is None:
            # The last check may have opened a connection, or started a repair, after `close`.
            self._servers.close()

    def _open(self, config: Config) -> Servers:
        timeout_s = self._timeout_s
        if config.central.redis:
            from robinhood._stores.central.redis import CentralRedis
            from robinhood._stores.central.redis_url import RedisUrl

            url = RedisUrl(config.central.redis, "central.redis", timeout_s, timeout_s)
            return CentralRedis(url, is_token_key, self.generation_keys, self.drop_copies)
        from robinhood._stores.central.memcached import CentralMemcached

        stamp_key = prefix(config.app) + b"="
        return CentralMemcached(
            config.central, timeout_s, stamp_key, is_token_key, self.generation_keys, self.drop_copies
        )
