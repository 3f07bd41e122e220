"""The real work behind each kind of backend: a key-value lookup, an indexed join, or a matrix product.

A workload's keys have no bound (they drift, and traces bring their own), so a key is hashed onto one of a fixed number
of rows. An engine answers each row with a record of `RECORD_BYTES`.
"""

import sqlite3
from collections.abc import Callable, Sequence
from hashlib import blake2b
from typing import Any

import numpy as np

from testbed.live.values import RECORD_BYTES

MAX_ROWS = 20_000

# Rows in, and a record for each out.
Engine = Callable[[Sequence[int]], list[bytes]]

_ITEMS_PER_SELLER = 20
_FEATURES, _CANDIDATES = 32, 1024
_RECOMMENDED = RECORD_BYTES // 4


def field_of(table: str, row: int, size_bytes: int = RECORD_BYTES) -> bytes:
    """The made-up content of a row."""
    return blake2b(f"{table}/{row}".encode(), digest_size=size_bytes).digest()


def dictionary(table: str, rows: int) -> Engine:
    records = [field_of(table, row) for row in range(rows)]
    return lambda wanted: [records[row] for row in wanted]


def redis_lookup(socket_path: str, table: str, rows: int) -> Engine:
    import redis  # Takes a while, and the demo does without it.

    client: Any = redis.Redis(unix_socket_path=socket_path)
    client.mset({f"{table}:{row}": field_of(table, row) for row in range(rows)})
    return lambda wanted: list(client.mget([f"{table}:{row}" for row in wanted]))


def sqlite_join(table: str, rows: int) -> Engine:
    return _join(sqlite3.connect(":memory:").cursor(), "?", table, rows)


def mariadb_join(socket_path: str, table: str, rows: int) -> Engine:
    import pymysql

    cursor = pymysql.connect(unix_socket=socket_path, user="root", autocommit=True).cursor()
    cursor.execute(f"CREATE DATABASE {table}")
    cursor.execute(f"USE {table}")
    return _join(cursor, "%s", table, rows)


def recommender(seed: int, rows: int) -> Engine:
    """Scores every candidate for a user, and answers with the best ones."""
    rng = np.random.default_rng(seed)
    users = rng.standard_normal((rows, _FEATURES), np.float32)
    candidates = rng.standard_normal((_FEATURES, _CANDIDATES), np.float32)

    def recommend(wanted: Sequence[int]) -> list[bytes]:
        scores = users[list(wanted)] @ candidates
        best = np.argpartition(scores, -_RECOMMENDED)[:, -_RECOMMENDED:]
        return [choice.tobytes() for choice in np.sort(best).astype("<u4")]

    return recommend


def _join(cursor: Any, mark: str, table: str, rows: int) -> Engine:
    """`mark` is the driver's placeholder."""
    half, sellers = RECORD_BYTES // 2, rows // _ITEMS_PER_SELLER + 1
    cursor.execute("CREATE TABLE sellers (id INTEGER PRIMARY KEY, profile BLOB)")
    cursor.execute("CREATE TABLE items (id INTEGER PRIMARY KEY, seller INTEGER, details BLOB)")
    cursor.executemany(
        f"INSERT INTO sellers VALUES ({mark}, {mark})",
        [(seller, field_of(f"{table}/sellers", seller, half)) for seller in range(sellers)],
    )
    cursor.executemany(
        f"INSERT INTO items VALUES ({mark}, {mark}, {mark})",
        [(row, row % sellers, field_of(table, row, half)) for row in range(rows)],
    )

    def select(wanted: Sequence[int]) -> list[bytes]:
        distinct = list(set(wanted))
        cursor.execute(
            "SELECT items.id, details, profile FROM items JOIN sellers ON sellers.id = items.seller "
            f"WHERE items.id IN ({', '.join([mark] * len(distinct))})",
            distinct,
        )
        found = {row: details + profile for row, details, profile in cursor.fetchall()}
        return [found[row] for row in wanted]

    return select
