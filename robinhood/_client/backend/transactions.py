"""Database transactions, whose reads may be undone. An integration that can see them registers a watcher here."""

import math
from collections.abc import Callable, Iterable
from typing import Protocol


class Transaction(Protocol):
    """One connection's, past and present."""

    def is_in_doubt(self, since_s: float) -> bool:
        """Whether it has uncommitted writes, or has rolled some back since that reading of `perf_counter`."""

    def on_rollback(self, undo: Callable[[], object]) -> None:
        """Call `undo` if what the transaction has written so far is rolled back."""


watchers: list[Callable[[], Iterable[Transaction]]] = []


def uncommitted(since_s: float = math.inf) -> list[Transaction]:
    """The caller's open transactions that have written, and any whose writes were rolled back since `since_s`."""
    return [each for watcher in watchers for each in watcher() if each.is_in_doubt(since_s)] if watchers else []
