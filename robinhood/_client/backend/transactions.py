"""Database transactions, whose reads may be undone. An integration that can see them registers a watcher here."""

from collections.abc import Callable
from typing import Protocol


class Transaction(Protocol):
    def on_rollback(self, undo: Callable[[], object]) -> None:
        """Call `undo` if what the transaction has written so far is rolled back."""


watchers: list[Callable[[], list[Transaction]]] = []


def uncommitted() -> list[Transaction]:
    """This thread's open transactions that have written."""
    return [transaction for watcher in watchers for transaction in watcher()] if watchers else []
