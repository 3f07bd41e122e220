"""Keys that keep being changed. A local copy of one would seldom be read, and would often be out of date."""

from collections.abc import Iterable
from time import monotonic

# So many changes, each within this time of the one before. After as long without one, the key is copied again.
CHANGES, QUIET_S = 3, 10.0
MAX_KEYS = 20_000


class Rewrites:
    """The thread that follows the notices calls `note`."""

    def __init__(self) -> None:
        # For each key, its changes in a row and the time of the last. The older half is forgotten all at once.
        self._newer: dict[bytes, tuple[int, float]] = {}
        self._older: dict[bytes, tuple[int, float]] = {}

    def note(self, keys: Iterable[bytes]) -> None:
        now_s = monotonic()
        for key in keys:
            self._newer[key] = self._changes(key) + 1, now_s
            if len(self._newer) >= MAX_KEYS // 2:
                self._older, self._newer = self._newer, {}

    def __contains__(self, key: bytes) -> bool:
        return self._changes(key) >= CHANGES

    def _changes(self, key: bytes) -> int:
        seen = self._newer.get(key) or self._older.get(key)
        return seen[0] if seen is not None and monotonic() - seen[1] < QUIET_S else 0
