"""SQLAlchemy, through the events of all engines."""

import os
from time import perf_counter
from typing import Any

from sqlalchemy import event
from sqlalchemy.engine import Engine

from robinhood._discovery.names import backend_name
from robinhood._discovery.observers import report
from robinhood._discovery.sql import table_of

# On a connection, which runs one statement at a time.
_START = "_robinhood_start_s"


def install() -> None:
    event.listen(Engine, "before_cursor_execute", _before, retval=True)
    event.listen(Engine, "after_cursor_execute", _after)
    event.listen(Engine, "handle_error", _failed)


def _before(connection: Any, cursor: object, statement: str, parameters: object, *_: object) -> tuple[str, object]:
    vars(connection)[_START] = perf_counter()
    return statement, parameters


def _after(connection: Any, cursor: object, statement: str | None, *_: object) -> None:
    if start_s := vars(connection).pop(_START, None):
        report(start_s, _name, connection, statement)


def _failed(context: Any) -> None:
    if context.connection is not None:
        _after(context.connection, None, context.statement)


def _name(connection: Any, statement: str | None) -> str:
    """A database's host and folder differ between app servers, and may be a replica's."""
    engine = connection.engine
    if not (database := engine.logging_name):
        database = engine.url.database or "default"
        if engine.name == "sqlite":
            database = os.path.basename(database).partition(".")[0].strip(":")
    return backend_name("db", database, table_of(statement))
