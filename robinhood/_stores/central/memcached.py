"""The central cache on memcached servers, each behind a breaker of its own.

A record is the data, `_WHOLE` and an `ENDING`; or for a coded value, the data's beginning, the manifest of its chunks,
`_CODED` and an `ENDING`. Tokens have two holders even without redundancy, since all entries depend on them.
"""

from collections.abc import Callable, Collection, Sequence
from time import time
from typing import TYPE_CHECKING

from msgspec.structs import replace

from robinhood._config.client import CentralConfig
from robinhood._stores.base import PLACEHOLDER_MARK, Found, Outcome, Write
from robinhood._stores.central.base import COMPARED_BYTES
from robinhood._stores.central.breakers import OnPaid
from robinhood._stores.central.copies import ENDING, Copies, is_value, remaining_s
from robinhood._stores.central.member import Member
from robinhood._stores.central.placement import Placement
from robinhood._units import KB

if TYPE_CHECKING:
    from robinhood._stores.central.chunks import Chunks

CODED_ABOVE_BYTES = 128 * KB

_WHOLE, _CODED = b"w", b"c"
_KIND_AT = -1 - ENDING.size
# Readers get this, and then how the record begins, for a value that has lost too many chunks.
_LOST = PLACEHOLDER_MARK + b" lost "
_MAX_CONFLICTS, _MAX_MANIFESTS = 1000, 1000


class CentralMemcached:
    def __init__(
        self,
        config: CentralConfig,
        timeout_s: float,
        stamp_key: bytes,
        is_token: Callable[[bytes], bool],
        generation_keys: Collection[bytes],
        on_paid: OnPaid,
    ) -> None:
        self._members = {at: Member(at, timeout_s, stamp_key, generation_keys, on_paid) for at in config.memcached}
        self._placement, self._is_token = Placement(config.memcached), is_token
        self._copies = Copies(self._holders, timeout_s)
        # Those last read or written here, whose chunks can go once this process has changed their keys.
        self._manifests: dict[bytes, bytes] = {}
        self._chunks: Chunks | None = None
        if config.redundancy:
            from robinhood._stores.central import chunks

            self._chunks = chunks.Chunks(self._members, self._placement, timeout_s)

    def read(self, keys: Sequence[bytes]) -> Found | None:
        if (records := self._copies.read(keys)) is None:
            return None
        found = {key: self._data(key, record) for key, record in records.items()}
        # A write removes the chunks of the value that it has replaced.
        if lost := [key for key, data in found.items() if data.startswith(_LOST)]:
            again = self._copies.read(lost) or {}
            found |= {key: self._data(key, record) for key, record in again.items() if record != records[key]}
        return found

    async def set(self, writes: Sequence[Write]) -> list[Outcome]:
        records = {write.key: record for write in writes if (record := self._record(write)) is not None}
        outcomes: dict[bytes, Outcome] = {}
        left = list(records)
        for attempt in range(_MAX_CONFLICTS):
            if not left or (present := self._copies.read(left, exact=True)) is None:
                break
            if not attempt:
                self._copies.bury_second_copies(left)
            swaps = [replace(records[key], expected=present.get(key)) for key in left]
            for swap, outcome in zip(swaps, self._copies.swap(swaps), strict=True):
                if outcome is not Outcome.CONFLICT:
                    outcomes[swap.key] = outcome
                    self._remove_chunks(_manifest(swap.expected if outcome is Outcome.STORED else swap.data))
            left = [key for key in left if key not in outcomes]
        return [outcomes.get(write.key, Outcome.FAILED) for write in writes]

    async def swap(self, writes: Sequence[Write]) -> list[Outcome]:
        records = [record for write in writes if (record := self._record(write)) is not None]
        before = [self._manifests.get(record.key) for record in records]
        outcomes = dict(zip((record.key for record in records), self._copies.swap(records), strict=True))
        for record, replaced in zip(records, before, strict=True):
            is_stored = outcomes[record.key] is Outcome.STORED
            self._remove_chunks(replaced if is_stored else _manifest(record.data))
            if is_stored:
                self._note(record.key, _manifest(record.data))
        return [outcomes.get(write.key, Outcome.FAILED) for write in writes]

    async def delete(self, keys: Sequence[bytes]) -> bool:
        before = [self._manifests.pop(key, None) for key in keys]
        done = self._copies.delete(keys)
        for manifest in before:
            self._remove_chunks(manifest)
        return done

    def discard(self, keys: Sequence[bytes]) -> None:
        self._copies.discard(keys)

    def are_all_up(self) -> bool:
        return all(member.breaker.up for member in self._members.values())

    def check(self) -> None:
        tickets = [(member, member.raw.ask(member.stored_keys([]))) for member in self._members.values()]
        for member, ticket in tickets:
            if (found := member.raw.answer(ticket)) is not None:
                member.unstamp(found)

    def close(self) -> None:
        for member in self._members.values():
            member.raw.close()

    def after_fork(self) -> None:
        for member in self._members.values():
            member.raw.after_fork()

    def _holders(self, key: bytes) -> list[Member]:
        count = 2 if self._chunks is not None or self._is_token(key) else 1
        return [self._members[address] for address in self._placement.ranking(key)[:count]]

    def _record(self, write: Write) -> Write | None:
        """None if its chunks could not be stored."""
        data, expected = write.data, write.expected and write.expected.removeprefix(_LOST)
        if data is None:
            return replace(write, expected=expected)
        ending = ENDING.pack(time() + write.ttl_s, False)
        if self._chunks is None or len(data) <= CODED_ABOVE_BYTES:
            record = data + _WHOLE + ending
        elif (manifest := self._chunks.write(write.key, data, remaining_s(ending))) is None:
            return None
        else:
            record = data[:COMPARED_BYTES] + manifest + _CODED + ending
        for member in self._holders(write.key):
            self._placement.written_bytes[member.address] += len(record)
        # Even a lease has to reach both holders if it has chunks, since those of the record before it are removed.
        fenced = write.fenced or _manifest(record) is not None
        return replace(write, data=record, ttl_s=remaining_s(ending), expected=expected, fenced=fenced)

    def _data(self, key: bytes, record: bytes) -> bytes:
        if not is_value(record):
            return record
        if (manifest := _manifest(record)) is None:
            return record[:_KIND_AT]
        self._note(key, manifest)
        data = self._chunks and self._chunks.read(manifest, remaining_s(record))
        return data or _LOST + record[:COMPARED_BYTES]

    def _note(self, key: bytes, manifest: bytes | None) -> None:
        if manifest is None:
            self._manifests.pop(key, None)
            return
        if len(self._manifests) >= _MAX_MANIFESTS:
            self._manifests = {}
        self._manifests[key] = manifest

    def _remove_chunks(self, manifest: bytes | None) -> None:
        if self._chunks is not None and manifest is not None:
            self._chunks.remove(manifest)


def _manifest(record: bytes | None) -> bytes | None:
    if record is None or not is_value(record) or record[_KIND_AT : _KIND_AT + 1] != _CODED:
        return None
    return record[COMPARED_BYTES:_KIND_AT]
