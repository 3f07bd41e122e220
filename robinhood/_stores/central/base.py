"""What the client asks of the central servers, and what their stored format has in common.

Version 1: a key is `PREFIX` and the key that a partition would have. Its value is a *stamp* of 8 bytes and then the
data. A value counts only while its server has that stamp, so a server that may have missed a delete is emptied by
getting a new one.
"""

from collections.abc import Sequence
from typing import Protocol

from robinhood._stores.base import Found, Outcome, Write

PREFIX = b"robinhood:1:"
STAMP_BYTES = 8
# As much of a write's `expected` as is compared.
COMPARED_BYTES = 512


class Servers(Protocol):
    """A partition whose coroutines never suspend."""

    def read(self, keys: Sequence[bytes]) -> Found | None:
        """Keys on different servers are read in no particular order."""

    async def set(self, writes: Sequence[Write]) -> list[Outcome]: ...

    async def swap(self, writes: Sequence[Write]) -> list[Outcome]: ...

    async def delete(self, keys: Sequence[bytes]) -> bool: ...

    def discard(self, keys: Sequence[bytes]) -> None: ...

    def are_all_up(self) -> bool: ...

    def check(self) -> None:
        """A health check, so that an idle process learns of an outage or a failover when the others do."""

    def close(self) -> None: ...

    def after_fork(self) -> None: ...
