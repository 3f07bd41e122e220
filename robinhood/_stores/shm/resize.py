"""Moving a pool's entries to one of another size, while workers go on using it.

The anchor names the new pool. From then on a writer removes its key from the new pool, makes its change in the old one,
and copies the result. Meanwhile the mover copies the other items, a few at a time and under the lock, and then switches
pools. How far it has come is in the anchor too, so the next controller carries on where one has stopped.

The old pool's evictions do not reach the new one, so an entry that is still valid may be missed and later hit.
"""

import time
from collections.abc import Callable

from robinhood._stores.shm.anchor import MOVED, NEXT_ID, OWED, POOL_ID
from robinhood._stores.shm.format import BUCKET_SLOTS, DUE, ID_SHIFT, ITEM, NUMBER_MASK, PLACE_MASK, SPLIT
from robinhood._stores.shm.index import ABSENT
from robinhood._stores.shm.pool import Pool
from robinhood._stores.shm.segments import NO_TTL

# The mover has the lock for this long, and then leaves it to the workers for as long.
_TURN_S = 0.001


def move(old: Pool, goes_on: Callable[[], bool]) -> None:
    """Returns when the move that the anchor names is over, or `goes_on` is false."""
    while goes_on() and old.is_current() and old.anchor.words[NEXT_ID]:
        old.anchor.try_locked(_take_turn, old)
        time.sleep(_TURN_S)


def forget(old: Pool, slot: int, digest: bytes, new: Pool) -> None:
    """Before a key's item in `slot` is changed. If the writer is killed, the next one copies it again.

    A new key has no slot yet, so the entry of a killed writer may be lost at the switch.
    """
    settle(old, new)
    old.anchor.words[OWED] = slot + 1
    if (theirs := new.index.claim(digest)) != ABSENT:
        new.index.slots[theirs] = 0


def settle(old: Pool, new: Pool, slot: int = ABSENT) -> None:
    """Copy the item in `slot`, or else the one that is owed."""
    words = old.anchor.words
    if 0 <= (slot := words[OWED] - 1 if slot == ABSENT else slot) < len(old.index.slots):
        _copy(old, slot, new)
    words[OWED] = 0


def _copy(old: Pool, slot: int, new: Pool) -> None:
    word = old.index.slots[slot]
    if not (at := old.index.position(word)):
        return
    _, length, expiry, digest = ITEM.unpack_from(old.data, at)
    size_bytes, number = ITEM.size + (length & ~SPLIT), word >> ID_SHIFT & NUMBER_MASK
    owner, kind = old.segments.owners[number], old.segments.kinds[number] & NO_TTL
    if size_bytes > new.segments.size_bytes or expiry <= time.monotonic() or not owner:
        return
    # After damage, a slot may lead to an item that readers no longer find.
    if old.index.slot_of(digest, word & PLACE_MASK) != slot:
        return
    item = old.data[at : at + size_bytes]
    if not (place := new.segments.append(owner, kind, item, expiry)):
        new.merger.make_room(owner, 1)
        place = new.segments.append(owner, kind, item, expiry)
    if place:
        new.index.link(new.index.claim(digest), digest, place, old.index.counts[slot])


def _take_turn(old: Pool) -> bool:
    if not old.is_current() or (new := old.successor()) is None:
        return False
    settle(old, new)
    words, slots, deadline_s = old.anchor.words, old.index.slots, time.perf_counter() + _TURN_S
    while (first := words[MOVED]) < len(slots):
        if new.segments.state[DUE]:
            new.merger.keep_up(deadline_s)
        for slot, word in enumerate(slots[first : first + BUCKET_SLOTS], first):
            if word:
                _copy(old, slot, new)
        words[MOVED] = first + BUCKET_SLOTS
        if time.perf_counter() > deadline_s:
            return False
    words[POOL_ID] = new.id
    words[NEXT_ID] = 0
    return True
