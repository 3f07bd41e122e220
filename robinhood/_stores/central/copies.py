"""Records on one or two memcached servers, their *holders*, kept so that the second never has an older value.

A write is decided on the first holder, and passed on to the second before it returns. A delete leaves tombstones.
A lookup asks both, so that neither evicts a value that is in use, and copies a value to a holder that has nothing.
Copying is fenced like a load: what the target holds is seen first, then the source is read, then the two are swapped.
A set or delete begins by burying the second holder's value, in case the first loses the write before it is passed on.

While the first holder is down, a write is decided on the second and marked as a *claim*. Other app servers may still
reach the first. Whoever reads both *settles* the claim: it moves to the first holder if that has nothing, and otherwise
both become tombstones, since nobody can tell which is newer. A claim does not expire before that.
"""

import math
import os
import struct
from collections.abc import Callable, Iterable, Mapping, Sequence
from time import monotonic, time
from typing import TypeVar

from msgspec.structs import replace

from robinhood._stores.base import PLACEHOLDER_MARK, Found, Outcome, Write, run_sync
from robinhood._stores.central.lookups import Lookups
from robinhood._stores.central.member import ERASED, MARK_KEPT_S, TOMBSTONE, VACANT, Member, vacancy
from robinhood._stores.protocol import PLACEHOLDER_S

T = TypeVar("T")
V = TypeVar("V")

# A record ends with the Unix time at which it expires, for whoever copies it, and whether it is a claim.
ENDING = struct.Struct(">d?")

_ATTEMPTS = 20
# After a conflict, which may come of having gone by the second holder, lookups wait for the first for so long.
_EXACT_S = 1.0


class Copies:
    def __init__(self, holders: Callable[[bytes], list[Member]], timeout_s: float) -> None:
        self._holders, self._timeout_s = holders, timeout_s
        self._exact_until_s = 0.0

    def read(self, keys: Sequence[bytes], exact: bool = False) -> Found | None:
        """None if no server answered. Otherwise a key whose holders are down is absent."""
        holders = {key: self._holders(key) for key in keys}
        answers = self._ask(holders, may_hedge=not exact and monotonic() > self._exact_until_s)
        if all(found is None for found in answers.values()):
            return None
        found: Found = {}
        for key, members in holders.items():
            seen = [(member, answer.get(key)) for member in members if (answer := answers.get(member)) is not None]
            record = seen[0][1] if seen else None
            if len(seen) == 2 and (record != seen[1][1] or _is_claim(record)):
                record = self._reconcile(key, *seen[0], *seen[1])
            if record is not None:
                found[key] = record
        return found

    def swap(self, writes: Sequence[Write]) -> list[Outcome]:
        outcomes: dict[bytes, Outcome] = {}
        for (first, *rest), group in _grouped((tuple(self._holders(w.key)), w) for w in writes).items():
            outcomes |= self._swap_both(first, rest[0], group) if rest else _swap(first, group)
        if Outcome.CONFLICT in outcomes.values():
            self._exact_until_s = monotonic() + _EXACT_S
        return [outcomes[write.key] for write in writes]

    def bury_second_copies(self, keys: Sequence[bytes]) -> None:
        for (first, *rest), group in _grouped((tuple(self._holders(key)), key) for key in keys).items():
            if rest and first.breaker.up:
                _bury(rest[0], group, is_claim=False)

    def delete(self, keys: Sequence[bytes]) -> bool:
        self.bury_second_copies(keys)
        done = True
        for (first, *rest), group in _grouped((tuple(self._holders(key)), key) for key in keys).items():
            if rest:
                is_buried = _bury(first, group, is_claim=False)
                done &= _bury(rest[0], group, is_claim=not is_buried) and is_buried
            else:
                done &= run_sync(first.delete(group))
        return done

    def discard(self, keys: Sequence[bytes]) -> None:
        for member, group in _grouped((member, key) for key in keys for member in self._holders(key)).items():
            member.discard(group)

    def _ask(self, holders: dict[bytes, list[Member]], may_hedge: bool) -> dict[Member, Found | None]:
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
                is_enough = may_hedge and all(is_settled(*pair) for pair in holders.items())
                if not (new := lookups.wait(lookups.late_s if is_enough else math.inf)):
                    return answers

    def _reconcile(
        self, key: bytes, first: Member, record: bytes | None, second: Member, other: bytes | None
    ) -> bytes | None:
        """Returns the record that counts."""
        if _is_claim(other) or (is_value(other) and (record or b"").startswith(ERASED)):
            return _settle(key, first, second)
        if is_value(record) and _is_vacant(other):
            _copy(first, second, {key: other})
        elif is_value(other) and _is_vacant(record):
            return record if _copy(second, first, {key: record}).get(key) is Outcome.FAILED else other
        return record

    def _swap_both(self, first: Member, second: Member, writes: Sequence[Write]) -> dict[bytes, Outcome]:
        is_claim = not first.breaker.up
        decider, other = (second, first) if is_claim else (first, second)
        records = [
            replace(
                w,
                data=_marked(w.data or _tombstone(), is_claim),
                ttl_s=_kept_s(w.ttl_s if w.data else MARK_KEPT_S, is_claim),
            )
            for w in writes
        ]
        try:
            outcomes = _swap(decider, records)
            # A lease stands where there was no valid value, or carries the one that was there.
            changes = (w for w in writes if w.fenced or w.data is None or w.ttl_s == math.inf)
            changed = [write.key for write in changes if outcomes[write.key] is Outcome.STORED]
            if changed and is_claim:
                run_sync(first.delete(changed))
            elif changed:
                outcomes |= dict.fromkeys(self._pass_on(first, second, changed), Outcome.CONFLICT)
        except BaseException:
            other.discard([write.key for write in writes])
            raise
        return outcomes

    def _pass_on(self, first: Member, second: Member, keys: list[bytes]) -> list[bytes]:
        """Returns the keys that had a claim against them, which has cost them their write."""
        claimed = []
        for _ in range(_ATTEMPTS):
            if not keys or (seen := second.read(keys)) is None:
                break
            claimed += [key for key in keys if _is_claim(seen.get(key))]
            outcomes = _copy(first, second, {key: seen.get(key) for key in keys if key not in claimed})
            keys = [key for key in keys if key not in claimed and outcomes.get(key) is not Outcome.STORED]
            if Outcome.CONFLICT not in outcomes.values():
                break
        if keys:
            _bury(second, keys, is_claim=False)
        for key in claimed:
            _settle(key, first, second)
        return claimed


def is_value(record: bytes | None) -> bool:
    return record is not None and not record.startswith(PLACEHOLDER_MARK)


def remaining_s(record: bytes) -> float:
    """A record outlives its entry, so that it is there for as long as a writer takes to replace the other copy."""
    expiry_s: float = ENDING.unpack(record[-ENDING.size :])[0]
    return max(expiry_s - time(), PLACEHOLDER_S)


def _is_vacant(record: bytes | None) -> bool:
    return record is None or record.startswith(VACANT)


def _is_claim(record: bytes | None) -> bool:
    return record is not None and record[-1] == 1 and not _is_vacant(record)


def _marked(record: bytes, is_claim: bool) -> bytes:
    return record[:-1] + bytes([is_claim])


def _tombstone() -> bytes:
    return TOMBSTONE + os.urandom(16) + ENDING.pack(time() + MARK_KEPT_S, False)


def _kept_s(ttl_s: float, is_claim: bool) -> float:
    return math.inf if is_claim else ttl_s


def _settle(key: bytes, first: Member, second: Member) -> bytes | None:
    """Returns the record that counts. What the first holder has just before a claim is seen predates any settling."""
    for _ in range(_ATTEMPTS):
        on_first, on_second = first.read([key]), second.read([key])
        if on_first is None:
            return (on_second or {}).get(key)
        record, claim = on_first.get(key), (on_second or {}).get(key)
        if claim is None or not _is_claim(claim):
            break
        settled = _marked(claim, is_claim=False)
        if record and record != settled and not _is_vacant(record):
            settled = _tombstone() if is_value(record) else record
        write = Write(key, settled, remaining_s(settled), record)
        if (outcome := Outcome.STORED if record == settled else _swap(first, [write])[key]) is Outcome.FAILED:
            return record
        if outcome is Outcome.STORED and _swap(second, [replace(write, expected=claim)])[key] is not Outcome.CONFLICT:
            return settled
    return (first.read([key]) or {}).get(key)


def _bury(member: Member, keys: Sequence[bytes], is_claim: bool) -> bool:
    return run_sync(
        member.overwrite({key: _marked(_tombstone(), is_claim) for key in keys}, _kept_s(MARK_KEPT_S, is_claim))
    )


def _swap(member: Member, writes: Sequence[Write]) -> dict[bytes, Outcome]:
    return dict(zip((write.key for write in writes), run_sync(member.swap(writes)), strict=True)) if writes else {}


def _copy(source: Member, target: Member, seen: Mapping[bytes, bytes | None]) -> dict[bytes, Outcome]:
    """`seen` has what each key held on the target. A key for which the source has nothing gets no outcome."""
    fences = {key: record or vacancy() for key, record in seen.items()}
    holds = _swap(target, [Write(key, fences[key], PLACEHOLDER_S) for key, record in seen.items() if record is None])
    writes = [
        Write(key, _marked(record, is_claim=False), remaining_s(record), fences[key])
        for key, record in (source.read(list(fences)) or {}).items()
        if not _is_vacant(record) and holds.get(key, Outcome.STORED) is Outcome.STORED
    ]
    return {key: held for key, held in holds.items() if held is not Outcome.STORED} | _swap(target, writes)


def _grouped(pairs: Iterable[tuple[T, V]]) -> dict[T, list[V]]:
    groups: dict[T, list[V]] = {}
    for group, item in pairs:
        groups.setdefault(group, []).append(item)
    return groups
