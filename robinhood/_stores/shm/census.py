"""How many segments each owner has. Counting them all would take longer than merging a segment of large items."""

from collections import Counter

_BLOCK = 32


class Census:
    """For the holder of the writers' lock."""

    def __init__(self, owners: memoryview) -> None:
        self._owners, self._seen = owners, b""
        self._held: Counter[int] = Counter()

    def update(self) -> Counter[int]:
        """The counts, in which no owner has zero. Only the blocks that have changed since the last call are counted."""
        if (now := self._owners.tobytes()) == self._seen:
            return self._held
        # An update that is interrupted leaves nothing seen, so the next one starts afresh.
        seen, self._seen = self._seen, b""
        if not seen:
            self._held = Counter(memoryview(now).cast("I"))
        held, step = self._held, 4 * _BLOCK
        for at in range(0, len(seen), step):
            if (old := seen[at : at + step]) != (new := now[at : at + step]):
                for was, owner in zip(memoryview(old).cast("I"), memoryview(new).cast("I"), strict=True):
                    if was != owner:
                        held[owner] += 1
                        held[was] -= 1
                        if not held[was]:
                            del held[was]
        self._seen = now
        return held
