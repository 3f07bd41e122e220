"""Records on one or two memcached servers, their *holders*, kept so that the second never has an older value.

A write is decided on the first holder that is up. Before it returns, the other's copy is replaced: with a tombstone
after a delete, and otherwise with a vacancy, which is then filled. A lookup asks both, so that neither evicts a value
that is in use, and fills a vacancy that it finds on either. Filling is fenced like a load: the vacancy is seen first,
then the other holder is read, and the value is swapped for that very vacancy. A write in between has taken it away.
"""

import math
import struct
from collections.abc import Callable, Iterable, Mapping, Sequence
from time import monotonic, time
from typing import TypeVar

from msgspec.structs import replace

from robinhood._stores.base import PLACEHOLDER_MARK, Found, Outcome, Write, run_sync
from robinhood._stores.central.lookups import Lookups
from robinhood._stores.central.member import VACANT, Member, tombstone, vacancy
from robinhood._stores.protocol import PLACEHOLDER_S

T = TypeVar("T")
V = TypeVar("V")

# A record ends with the Unix time at which it expires, for whoever copies it.
EXPIRY = struct.Struct(">d")

_TOMBSTONE_S = 600.0
# After a conflict, which may come of having gone by the second holder, lookups wait for the first for so long.
_EXACT_S = 1.0


class Copies:
    def __init__(self, holders: Callable[[bytes], list[Member]], timeout_s: float) -> None:
        self._holders, self._timeout_s = holders, timeout_s
        self._exact_until_s = 0.0

    def read(self, keys: Sequence[bytes]) -> Found | None:
        """None if no server answered. Otherwise a key whose holders are down is absent."""
        holders = {key: self._holders(key) for key in keys}
        answers = self._ask(holders)
        if all(found is None for found in answers.values()):
            return None
        found: Found = {}
        vacancies: dict[tuple[Member, Member], dict[bytes, bytes | None]] = {}
        for key, members in holders.items():
            seen = [(member, answer.get(key)) for member in members if (answer := answers.get(member)) is not None]
            if len(seen) == 2:
                for (source, record), (target, mark) in (seen, seen[::-1]):
                    if is_value(record) and _is_vacant(mark):
                        vacancies.setdefault((source, target), {})[key] = mark
            if seen and (first := seen[0][1]) is not None:
                found[key] = first
        for (source, target), marks in vacancies.items():
            for key, outcome in self._fill(source, target, marks).items():
                if outcome is not Outcome.FAILED:
                    found[key] = (answers[source] or {})[key]
        return found

    def swap(self, writes: Sequence[Write]) -> list[Outcome]:
        outcomes: dict[bytes, Outcome] = {}
        groups = _grouped((tuple(sorted(self._holders(w.key), key=lambda m: not m.breaker.up)), w) for w in writes)
        for (first, *others), group in groups.items():
            try:
                decided = run_sync(first.swap([_buried(write) if others else write for write in group]))
                outcomes |= zip((write.key for write in group), decided, strict=True)
                for other in others:
                    self._pass_on(first, other, [w for w in group if outcomes[w.key] is Outcome.STORED])
            except BaseException:
                for other in others:
                    other.discard([write.key for write in group])
                raise
        if Outcome.CONFLICT in outcomes.values():
            self._exact_until_s = monotonic() + _EXACT_S
        return [outcomes[write.key] for write in writes]

    def delete(self, keys: Sequence[bytes]) -> bool:
        done = True
        for members, group in _grouped((tuple(self._holders(key)), key) for key in keys).items():
            for member in members:
                marks = {key: tombstone() for key in group} if len(members) > 1 else None
                done &= run_sync(member.overwrite(marks, _TOMBSTONE_S) if marks else member.delete(group))
        return done

    def discard(self, keys: Sequence[bytes]) -> None:
        for member, group in _grouped((member, key) for key in keys for member in self._holders(key)).items():
            member.discard(group)

    def _ask(self, holders: dict[bytes, list[Member]]) -> dict[Member, Found | None]:
        """A server that is late is left out, if the others have all the values."""
        answers: dict[Member, Found | None] = {}

        def is_settled(key: bytes, members: list[Member]) -> bool:
            records = [found.get(key) for member in members if (found := answers.get(member))]
            return all(member in answers for member in members) or any(map(is_value, records))

        with Lookups(self._timeout_s) as lookups:
            for member, keys in _grouped((each, key) for key, members in holders.items() for each in members).items():
                lookups.ask(member, member.stored_keys(keys))
            new = list(lookups.answers)
            while True:
                answers |= {m: None if (found := lookups.answers[m]) is None else m.unstamp(found) for m in new}
                if not lookups.pending:
                    return answers
                may_hedge = monotonic() > self._exact_until_s and all(is_settled(*pair) for pair in holders.items())
                if not (new := lookups.wait(lookups.late_s if may_hedge else math.inf)):
                    return answers

    def _pass_on(self, first: Member, other: Member, stored: Sequence[Write]) -> None:
        # A lease stands where there was no valid value, or carries the one that was there.
        values = {w.key: vacancy() for w in stored if w.data is not None and (w.fenced or w.ttl_s == math.inf)}
        marks = values | {write.key: tombstone() for write in stored if write.data is None}
        if marks:
            run_sync(other.overwrite(marks, _TOMBSTONE_S))
        if values and other.breaker.up:
            self._fill(first, other, values)

    def _fill(self, source: Member, target: Member, seen: Mapping[bytes, bytes | None]) -> dict[bytes, Outcome]:
        """`seen` has what each key held on the target: a vacancy, or None for nothing."""
        marks = {key: mark or vacancy() for key, mark in seen.items()}
        holds = [Write(key, marks[key], PLACEHOLDER_S) for key, mark in seen.items() if mark is None]
        outcomes = dict(zip((hold.key for hold in holds), run_sync(target.swap(holds)), strict=True))
        writes = [
            Write(key, record, remaining_s(record), marks[key])
            for key, record in (source.read(list(marks)) or {}).items()
            if is_value(record) and outcomes.get(key, Outcome.STORED) is Outcome.STORED
        ]
        return outcomes | dict(zip((write.key for write in writes), run_sync(target.swap(writes)), strict=True))


def is_value(record: bytes | None) -> bool:
    return record is not None and not record.startswith(PLACEHOLDER_MARK)


def remaining_s(record: bytes) -> float:
    """A record outlives its entry, so that it is there for as long as a writer takes to replace the other copy."""
    expiry_s: float = EXPIRY.unpack(record[-EXPIRY.size :])[0]
    return max(expiry_s - time(), PLACEHOLDER_S)


def _is_vacant(record: bytes | None) -> bool:
    return record is None or record.startswith(VACANT)


def _buried(write: Write) -> Write:
    return replace(write, data=tombstone(), ttl_s=_TOMBSTONE_S) if write.data is None else write


def _grouped(pairs: Iterable[tuple[T, V]]) -> dict[T, list[V]]:
    groups: dict[T, list[V]] = {}
    for group, item in pairs:
        groups.setdefault(group, []).append(item)
    return groups
