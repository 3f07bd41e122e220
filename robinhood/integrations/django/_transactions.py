"""Tells the cache when the current thread is inside a database transaction that has written, and when it rolls back.

Django has no signal for a rollback, so each connection's own methods are wrapped.
"""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

from django.conf import settings
from django.db import connections
from django.db.backends.signals import connection_created

from robinhood._client.backend import transactions

_ATTRIBUTE = "_robinhood_watch"
# Any other statement is taken to write, and so is one that is followed by another.
_only_reads = re.compile(r"[\s(]*(SELECT|SAVEPOINT|RELEASE|ROLLBACK|BEGIN|SET|SHOW)\b[^;]*;?\s*", re.I).fullmatch


class _Watch:
    def __init__(self, connection: Any, is_new: bool) -> None:
        self._connection = connection
        # What a transaction did before we were watching is not known.
        self.has_written = not is_new and self.is_open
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

    def _execute(self, execute: Callable[..., Any], sql: object, *rest: object) -> Any:
        if not self.has_written and self.is_open and not (isinstance(sql, str) and _only_reads(sql)):
            self.has_written = True
        return execute(sql, *rest)

    def _commit(self, commit: Callable[[], None]) -> None:
        commit()
        self._reset()

    def _rollback(self, end: Callable[[], None]) -> None:
        # First the cache, so that at no moment does it have what the database has taken back.
        self._undo_since(0)
        end()
        self._reset()

    _close = _rollback

    def _savepoint(self, savepoint: Callable[[], str | None]) -> str | None:
        if (name := savepoint()) is not None and self._undo:
            self._savepoints[name] = len(self._undo)
        return name

    def _savepoint_rollback(self, rollback: Callable[[str], None], sid: str) -> None:
        self._undo_since(self._savepoints.get(sid, 0))
        rollback(sid)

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


def _uncommitted() -> list[transactions.Transaction]:
    watches = (_watch(each, is_new=False) for each in (connections.all(True) if settings.configured else ()))
    return [watch for watch in watches if watch.has_written and watch.is_open]


def _on_connect(connection: Any, **_: object) -> None:
    _watch(connection, is_new=True)


def watch_transactions() -> None:
    connection_created.connect(_on_connect)
    transactions.watchers.append(_uncommitted)
