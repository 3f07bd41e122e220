"""The arithmetic of memcached's memory, with no I/O.

memcached cuts pages of 1 MB into chunks, with one chunk size for each size class. A class that has ever held an item
keeps a page for good, whatever the limit says. Many classes waste little of each chunk, but put a high floor under a
partition. So a partition gets as many classes as it can afford, and the floors can never add up to more than the
budget.
"""

from collections.abc import Mapping

from msgspec import Struct

from robinhood._units import KB, MB

PAGE_BYTES = MB
# The smallest limit that memcached accepts.
MIN_LIMIT_BYTES = 8 * MB
# Fewer classes would waste over a third of the memory. More than memcached's own default gain little.
MIN_CLASSES, MAX_CLASSES = 12, 39

# A backend's generation fits the smallest class and no entry does, so nothing ever evicts it.
_SMALLEST_CHUNK_BYTES = 96
_LARGEST_CHUNK_BYTES = 512 * KB


class SizeClass(Struct, frozen=True):
    pages: int
    # How many pages' worth of its chunks hold nothing.
    free_pages: int


def highest_floor(share_bytes: float, partitions: int) -> float:
    """How much of its fair share a partition may tie up. One share stays free to move, or a third of the budget."""
    return share_bytes * (1 - 1 / max(partitions, 3))


def chunk_sizes(floor_bytes: float) -> list[int]:
    """The size classes for a partition whose floor may rise this high."""
    classes = min(max(int(floor_bytes / PAGE_BYTES), MIN_CLASSES), MAX_CLASSES)
    factor = (_LARGEST_CHUNK_BYTES / _SMALLEST_CHUNK_BYTES) ** (1 / (classes - 1))
    # Each is as large as it can be for its number of chunks to a page, and a multiple of 8.
    counts = {round(PAGE_BYTES // _SMALLEST_CHUNK_BYTES / factor**step) for step in range(classes)}
    return sorted(PAGE_BYTES // count // 8 * 8 for count in counts)


def floor_bytes(classes_in_use: int) -> int:
    return max(MIN_LIMIT_BYTES, classes_in_use * PAGE_BYTES)


def used_bytes(classes: Mapping[int, SizeClass]) -> int:
    """Whole pages count: the free chunks of one class are no room for an item of another size."""
    return sum(max(1, size_class.pages - size_class.free_pages) for size_class in classes.values()) * PAGE_BYTES


def pages_to_free(classes: Mapping[int, SizeClass], ages_s: Mapping[int, int], pages: int) -> list[int]:
    """The classes to take pages from, one entry a page: empty pages first, then from large classes with old items."""
    left = {number: size_class.pages for number, size_class in classes.items()}

    def spareness(number: int) -> tuple[bool, int]:
        taken = classes[number].pages - left[number]
        return taken < classes[number].free_pages, left[number] * (ages_s.get(number, 0) + 1)

    chosen: list[int] = []
    while len(chosen) < pages and (donors := [number for number in left if left[number] > 1]):
        chosen.append(max(donors, key=spareness))
        left[chosen[-1]] -= 1
    return chosen
