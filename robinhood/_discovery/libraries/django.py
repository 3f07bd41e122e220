"""Django's ORM, through each connection's `execute_wrappers`."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

from django.conf import settings
from django.core.signals import request_started
from django.db import connections
from django.db.backends.signals import connection_created

from robinhood._discovery.names import backend_name
from robinhood._discovery.observers import report
from robinhood._discovery.sql import table_of


def install() -> bool:
    connection_created.connect(_watch)
    # Other threads may have connected already, and keep their connections.
    request_started.connect(_watch_all)
    _watch_all()
    return True


def _watch_all(**_: object) -> None:
    for connection in connections.all(initialized_only=True) if settings.configured else ():
        _watch(connection)


def _watch(connection: Any, **_: object) -> None:
    if _execute not in connection.execute_wrappers:
        # First, since `execute_wrapper` removes the last when its block ends.
        connection.execute_wrappers.insert(0, _execute)


def _execute(execute: Callable[..., Any], sql: object, params: object, many: bool, context: dict[str, Any]) -> Any:
    start_s = perf_counter()
    try:
        return execute(sql, params, many, context)
    finally:
        report(start_s, _name, sql, context)


def _name(sql: object, context: dict[str, Any]) -> str:
    return backend_name("db", context["connection"].alias, table_of(sql))
