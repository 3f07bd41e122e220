"""Tells the cache when the current thread is inside a database transaction that has written, and when it rolls back.

Django has no signal for a rollback, so each connection's own methods are wrapped.
"""

import math
import re
from collections.abc import Callable, Collection
from contextvars import ContextVar
from functools import partial
from time import perf_counter
from typing import Any

from django.conf import settings
from django.db import connections
from django.db.backends.signals import connection_created

from robinhood._client.backend import transactions

_ATTRIBUTE = "_robinhood_watch"
# Any other statement is taken to write, and so is one that is followed by another.
_only_reads = re.compile(r"[\s(]*(SELECT|SAVEPOINT|RELEASE|ROLLBACK|BEGIN|SET|SHOW)\b[^;]*;?\s*", re.I).fullmatch
# Connections belong to threads. This follows a transaction into the event loop of `async_to_sync`.
_writers: ContextVar[Collection["_Watch"]] = ContextVar("robinhood.writers", default=())


class _Watch:
    def __init__(self, connection: Any, is_new: bool) -> None:
        self._connection = connection
        # What a transaction did before we were watching is not known.
        self.has_written = not is_new and self.is_open
        self.rolled_back_s = -math.inf
        self._undo: list[Callable[[], object]] = []
        # How much there was to undo when each savepoint was made.
        self._savepoints: dict[str, int] = {}
        # First, since `execute_wrapper` removes the last when its block ends.
        connection.execute_wrappers.insert(0, self._execute)
        for name in ("commit", "rollback", "close", "savepoint", "savepoint_rollback"):
            setattr(connection, name, partial(getattr(self, f"_{name}"), getattr(connection, name)))

    @property
    def is_open(self) -> bool:
        connection = self._connection
        if connection.in_atomic_block:
            # `TestCase` runs each test inside a transaction, which the code under test should not notice.
            return not all(getattr(block, "_from_testcase", False) for block in connection.atomic_blocks)
        return connection.connection is not None and not connection.autocommit

    def on_rollback(self, undo: Callable[[], object]) -> None:
        self._undo.append(undo)

    def is_in_doubt(self, since_s: float) -> bool:
        return self.rolled_back_s > since_s or (self.has_written and self.is_open)

    def _execute(self, execute: Callable[..., Any], sql: object, *rest: object) -> Any:
        if not self.is_open:
            self.has_written = False
        elif not self.has_written and not (isinstance(sql, str) and _only_reads(sql)):
            self.has_written = True
            _writers.set({self, *(watch for watch in _writers.get() if watch.has_written)})
        return execute(sql, *rest)

    def _commit(self, commit: Callable[[], None]) -> None:
        commit()
        self._reset()

    def _rollback(self, end: Callable[[], None]) -> None:
        try:
            self._take_back(0, end)
        finally:
            self._reset()

    _close = _rollback

    def _savepoint(self, savepoint: Callable[[], str | None]) -> str | None:
        if (name := savepoint()) is not None and self._undo:
            self._savepoints[name] = len(self._undo)
        return name

    def _savepoint_rollback(self, rollback: Callable[[str], None], sid: str) -> None:
        self._take_back(self._savepoints.get(sid, 0), partial(rollback, sid))

    def _take_back(self, count: int, rollback: Callable[[], None]) -> None:
        """First the cache, so that it never has what the database has taken back. Nothing may stop the rollback."""
        if self.has_written and self.is_open:
            self.rolled_back_s = perf_counter()
        try:
            self._undo_since(count)
        finally:
            try:
                rollback()
            finally:
                self._undo_since(count)

    def _undo_since(self, count: int) -> None:
        while len(self._undo) > count:
            self._undo.pop()()

    def _reset(self) -> None:
        self.has_written, self._undo, self._savepoints = False, [], {}


def _watch(connection: Any, is_new: bool) -> _Watch:
    watch: _Watch | None = vars(connection).get(_ATTRIBUTE)
    if watch is None:
        watch = vars(connection)[_ATTRIBUTE] = _Watch(connection, is_new)
    return watch


def _watches() -> set[_Watch]:
    own = connections.all(initialized_only=True) if settings.configured else ()
    return {_watch(connection, is_new=False) for connection in own}.union(_writers.get())


def rolled_back_since(start_s: float) -> bool:
    return any(watch.rolled_back_s > start_s for watch in _watches())


def _on_connect(connection: Any, **_: object) -> None:
    _watch(connection, is_new=True)


def watch_transactions() -> None:
    connection_created.connect(_on_connect)
    transactions.watchers.append(_watches)
