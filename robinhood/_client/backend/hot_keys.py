"""Which keys to load again before they expire (Narayanan et al., SIGMETRICS 2016).

A key that is read A times a second is refreshed when it is hot, A * lifetime >= 10, and about to expire,
A * (time left) <= 2. Reads are counted only in the last third of an entry's life. The time left is less two loads'
worth, or a very hot key would expire while it was being refreshed.
"""

from collections.abc import Mapping

WATCHED_SHARE = 1 / 3
MIN_READS = 3
MIN_READS_PER_LIFE = 10
MAX_READS_LEFT = 2
MAX_WATCHED_KEYS = 10_000

# The part of the refresh budget that only the backends that block slow requests may spend.
_RESERVE = 0.8


class HotKeys:
    def __init__(self) -> None:
        # name -> (when the entry was written, reads since it has been watched)
        self._reads: dict[bytes, tuple[float, int]] = {}

    def is_due(self, name: bytes, written_s: float, fresh_until_s: float, now_s: float, load_s: float) -> bool:
        """Note a read of a fresh entry."""
        life_s, left_s = fresh_until_s - written_s, fresh_until_s - now_s
        if not left_s < WATCHED_SHARE * life_s:
            return False
        if len(self._reads) >= MAX_WATCHED_KEYS:
            self._reads = {}  # Most are long expired, and a hot key is soon noticed again.
        counted_s, reads = self._reads.get(name, (written_s, 0))
        reads = reads + 1 if counted_s == written_s else 1
        self._reads[name] = (written_s, reads)
        rate = reads / (WATCHED_SHARE * life_s - left_s)
        hot = reads >= MIN_READS and rate * life_s >= MIN_READS_PER_LIFE
        return hot and rate * (left_s - 2 * load_s) <= MAX_READS_LEFT


def reserve_for_others(backend: str, rbc_shares: Mapping[str, float]) -> float:
    """The share of the budget that a backend has to leave: none for the one that blocks the most requests."""
    top = max(rbc_shares.values(), default=0.0)
    return _RESERVE * (1 - rbc_shares.get(backend, 0.0) / top) if top else 0.0
