"""Trace P99 against memory, and find the least memory that meets an SLO, in few simulations.

The search has the shape of Theodon's (Zhang, 2024): a few evenly spread starting points, and then always the point that
promises most, for between 10 and 25 evaluations. Theodon fits a Gaussian process to find that point among many
settings. With memory as the only one, and P99 falling as it grows, the neighbours already bound what a point can show.
"""

import math
from collections.abc import Iterable
from itertools import pairwise

from msgspec import Struct

from robinhood._units import KB, MB

START_POINTS, MIN_POINTS, MAX_POINTS = 4, 10, 25
# The least memory is known to within this share.
TOLERANCE = 0.05
# The first points span at most this ratio, and the search goes further down only if all of them meet the SLO.
_START_RANGE, _STEP_DOWN = 128, 8


class Point(Struct, frozen=True):
    memory_bytes: int
    # The worst P99 of any scoring window, which is what the SLO is held against.
    max_p99_ms: float
    median_p99_ms: float
    slo_violation_pct: float
    # Each partition's mean size.
    partition_bytes: dict[str, int]


def non_dominated(points: Iterable[Point]) -> list[Point]:
    """The points that no other beats in both memory and P99, by rising memory."""
    frontier: list[Point] = []
    for point in sorted(points, key=lambda point: (point.memory_bytes, point.max_p99_ms)):
        if not frontier or point.max_p99_ms < frontier[-1].max_p99_ms:
            frontier.append(point)
    return frontier


def round_up(size_bytes: float) -> int:
    """To a size that a person would write in a configuration file."""
    unit = MB if size_bytes >= 32 * MB else KB
    step = unit * 10 ** max(int(math.log10(size_bytes / unit)) - 2, 0) if size_bytes > unit else unit
    return int(math.ceil(size_bytes / step) * step)


class Search:
    """Ask for `next_sizes`, simulate them and `add` the points, until there are no more."""

    def __init__(self, floor_bytes: int, ceiling_bytes: int, slo_ms: float) -> None:
        self.floor_bytes, self._slo_ms = round_up(floor_bytes), slo_ms
        self._ceiling_bytes = max(round_up(ceiling_bytes), self.floor_bytes)
        self.points: list[Point] = []

    @property
    def least(self) -> Point | None:
        """The point with the least memory that meets the SLO."""
        return next((point for point in self.points if point.max_p99_ms <= self._slo_ms), None)

    def add(self, point: Point) -> None:
        self.points = sorted([*self.points, point], key=lambda point: point.memory_bytes)

    def next_sizes(self) -> list[int]:
        if not self.points:
            high = self._ceiling_bytes
            low = max(self.floor_bytes, high / _START_RANGE)
            inner = (round_up(low * (high / low) ** (step / (START_POINTS - 1))) for step in range(START_POINTS - 1))
            return sorted({*(min(size, high) for size in inner), high})
        if len(self.points) >= MAX_POINTS:
            return []
        size = self._towards_the_slo() or (self._widest_gap() if len(self.points) < MIN_POINTS else None)
        return [size] if size else []

    def _towards_the_slo(self) -> int | None:
        least = self.least
        if least is None or least.memory_bytes == self.floor_bytes:
            return None
        if least is self.points[0]:
            lower = max(self.floor_bytes, round_up(least.memory_bytes / _STEP_DOWN))
            return lower if lower < least.memory_bytes else None
        return _between(self.points[self.points.index(least) - 1], least)

    def _widest_gap(self) -> int | None:
        """The middle of the gap whose rectangle, in which the frontier must lie, is largest on logarithmic axes."""
        gaps = [
            (math.log(high.memory_bytes / low.memory_bytes) * math.log(low.max_p99_ms / high.max_p99_ms), size)
            for low, high in pairwise(self.points)
            if low.max_p99_ms > high.max_p99_ms * 1.01 > 0 and (size := _between(low, high))
        ]
        return max(gaps)[1] if gaps else None


def _between(low: Point, high: Point) -> int | None:
    size = round_up(math.sqrt(low.memory_bytes * high.memory_bytes))
    return size if high.memory_bytes > low.memory_bytes * (1 + TOLERANCE) and size < high.memory_bytes else None
