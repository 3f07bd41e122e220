"""SQLAlchemy, through its dialects' methods.

Its events would add a third to a quick query, and adding a listener can fail a query in another thread.
"""

import os
from functools import lru_cache
from typing import Any

from sqlalchemy.engine.default import DefaultDialect

from robinhood._discovery.methods import time_method
from robinhood._discovery.names import backend_name
from robinhood._discovery.sql import table_of

_METHODS = "do_execute", "do_executemany", "do_execute_no_params"


def install() -> bool:
    done = [time_method(DefaultDialect, method, _name) for method in _METHODS]
    return all(done)


def _name(dialect: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> str | None:
    """A database's host and folder differ between app servers, and may be a replica's."""
    if (connection := getattr(kwargs.get("context", args[-1]), "root_connection", None)) is None:
        return None
    engine = connection.engine
    if not (database := engine.logging_name):
        database = engine.url.database or "default"
        if dialect.name == "sqlite":
            database = _file_stem(database)
    return backend_name("db", database, table_of(args[1]))


@lru_cache(maxsize=256)
def _file_stem(path: str) -> str:
    return os.path.basename(path).partition(".")[0].strip(":")
