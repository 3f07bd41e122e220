"""Breakers for servers that all app servers share."""

from collections.abc import Callable, Collection, Iterable

from robinhood._interruptions import raise_if_interruption
from robinhood._stores import breaker
from robinhood._stores.breaker import Breaker

# For the other app servers to pay their debts in: the default timeout, and the time to notice a failover.
GRACE_S = 0.75

OnPaid = Callable[[list[bytes]], object]
_Delete = Callable[[list[bytes]], object]


class CentralBreaker(Breaker):
    _grace_s = GRACE_S
    # Others may have failed to reach the server, however soon it answers again.
    _always_waits = True

    def __init__(self, address: str, delete: _Delete, generation_keys: Collection[bytes], on_paid: OnPaid) -> None:
        """`on_paid` is told of late deletions, since others may have copied the old values meanwhile."""
        super().__init__(address, delete, generation_keys)
        self._on_paid = on_paid

    def _pay(self, keys: Collection[bytes], probe: list[bytes]) -> None:
        super()._pay(keys, probe)
        if keys:
            self._on_paid(list(keys))


class RedisBreaker(CentralBreaker):
    """Early in the grace, others may still read a primary that is being replaced. So its deletions are made twice."""

    def __init__(
        self,
        address: str,
        delete: _Delete,
        generation_keys: Collection[bytes],
        on_paid: OnPaid,
        is_token: Callable[[bytes], bool],
    ) -> None:
        super().__init__(address, delete, generation_keys, on_paid)
        self._is_token = is_token
        self._repeats: set[bytes] = set()

    def note_deleted(self, keys: Iterable[bytes]) -> None:
        if not self.up:
            with self._lock:
                self._repeats.update(keys)

    def close(self) -> None:
        with self._lock:
            repeats, self._repeats = self._repeats, set()
        super().close()
        try:
            self._pay(repeats, [])
        except OSError as error:
            raise_if_interruption(error)
            with self._lock:
                self._repeats |= repeats

    def _due(self, paying: set[bytes], is_last: bool) -> set[bytes]:
        with self._lock:
            due = paying | self._repeats if is_last else paying
            self._paying, self._repeats = due, set() if is_last else self._repeats | paying
            if len(self._repeats) > breaker.MAX_OWED_KEYS:
                self._repeats = self._in_short(self._repeats)
        return due

    def _in_short(self, keys: set[bytes]) -> set[bytes]:
        """A tag also covers backends that this process has not used."""
        tokens = list(filter(self._is_token, keys))[: breaker.MAX_OWED_KEYS // 2]
        return {*self._generation_keys, *tokens}
