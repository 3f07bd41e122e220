"""An application's last million reports, with the times at which they arrived."""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rbc_server.sampling import thin
from robinhood._allocation import counting

Words = NDArray[np.uint64]

CAPACITY = 1_000_000
# The spare bits of a stored report hold the number of its sender.
SENDER_MASK = 0xFFFF

# Batches that arrive this close together share a mark, which bounds the marks however small the batches are.
_MARK_S = 0.01
_MAX_MARKS = round(counting.MAX_WINDOW_S / _MARK_S)


@dataclass(slots=True)
class _Mark:
    arrived_s: float
    sample_shift: int
    reports: int


class Window(NamedTuple):
    # Each stands for 2 ** sample_shift requests.
    words: Words
    sample_shift: int
    span_s: float

    def order(self, band: tuple[float, float]) -> None:
        """Put in their sorted places only the reports that `counting.count` reads, in a fifth of a sort's time."""
        words = self.words
        if not len(words):
            return
        tail = min(counting.band_ranks(len(words), band).start, math.ceil(len(words) * 0.99) - 1)
        median = math.ceil(len(words) / 2) - 1
        words.partition(tail)
        words[tail:].sort()
        if median < tail:
            words[:tail].partition(median)


class Ring:
    def __init__(self, capacity: int = CAPACITY) -> None:
        # The system provides these pages only as they are written, so a quiet application costs little.
        self._words: Words = np.zeros(capacity, np.uint64)
        self._end = 0
        self._held = 0
        # Newest first.
        self._marks: deque[_Mark] = deque()
        self._random = np.random.default_rng()

    def append(self, words: Words, sample_shift: int, now_s: float) -> None:
        words = words[-len(self._words) :]
        if not len(words):
            return
        before_wrap = min(len(words), len(self._words) - self._end)
        self._words[self._end : self._end + before_wrap] = words[:before_wrap]
        self._words[: len(words) - before_wrap] = words[before_wrap:]
        self._end = (self._end + len(words)) % len(self._words)
        newest = self._marks[0] if self._marks else None
        if newest and newest.sample_shift == sample_shift and now_s - newest.arrived_s < _MARK_S:
            newest.reports += len(words)
        else:
            self._marks.appendleft(_Mark(now_s, sample_shift, len(words)))
        self._held += len(words)
        self._forget_oldest()

    def window(self, interval_s: float, now_s: float, without_sender: int | None = None) -> Window:
        """The reports that a round counts."""
        if without_sender is None or not self._marks:
            total, span_s = counting.window(((now_s - m.arrived_s, m.reports) for m in self._marks), interval_s)
            words, sizes = self._newest(total), [mark.reports for mark in self._marks]
        else:
            words, sizes = self._without(without_sender)
            ages_s = (now_s - mark.arrived_s for mark in self._marks)
            total, span_s = counting.window(zip(ages_s, sizes, strict=True), interval_s)
            words = words[:total]
        if self._held == len(self._words):
            span_s = min(span_s, max(now_s - self._marks[-1].arrived_s, _MARK_S))
        words, sample_shift = self._at_one_rate(words, sizes)
        return Window(words, sample_shift, span_s)

    def _forget_oldest(self) -> None:
        while self._held > len(self._words) or len(self._marks) > _MAX_MARKS:
            oldest = self._marks[-1]
            lost = oldest.reports if len(self._marks) > _MAX_MARKS else self._held - len(self._words)
            lost = min(lost, oldest.reports)
            oldest.reports -= lost
            self._held -= lost
            if not oldest.reports:
                self._marks.pop()

    def _newest(self, reports: int) -> Words:
        """A copy, newest first."""
        after_wrap = min(reports, self._end)
        wrapped = self._words[len(self._words) - (reports - after_wrap) :]
        return np.concatenate([self._words[self._end - after_wrap : self._end][::-1], wrapped[::-1]])

    def _without(self, sender: int) -> tuple[Words, list[int]]:
        """The other senders' reports, and how many of them each mark has."""
        words = self._newest(self._held)
        kept = words.astype(np.uint16) != sender
        starts = np.cumsum([0, *(mark.reports for mark in self._marks)])[:-1]
        return words[kept], np.add.reduceat(kept, starts, dtype=np.uint32).tolist()

    def _at_one_rate(self, words: Words, sizes: list[int]) -> tuple[Words, int]:
        """Thin the reports to the lowest rate among them, or a busy second would weigh no more than a quiet one."""
        runs: list[tuple[Words, int]] = []
        start = 0
        for mark, size in zip(self._marks, sizes, strict=True):
            if start >= len(words):
                break
            runs.append((words[start : start + size], mark.sample_shift))
            start += size
        shifts = {shift for _, shift in runs}
        highest = max(shifts, default=0)
        if len(shifts) > 1:
            words = np.concatenate([thin(run, highest - shift, self._random) for run, shift in runs])
        return words, highest
