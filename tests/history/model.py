"""The guarantee of docs/invalidation.md as a model, in a mapped file that all processes of a run share.

Each row of the database has a version, which only rises, and one writer. A *floor* is the oldest version that a read
may still return. Whoever has been promised something raises a floor, and each read is held against the floors as they
were when it began:

    own     a worker's invalidation has returned, so that worker never gets the old value again
    host    it has returned without an error, so no worker of that app server does
    fleet   writes have paused and every app server has caught up, so nobody does
    exact   it has returned without an error, and the backend is in the central cache only, so nobody does

While two central servers both act as primary, only `own` and `fleet` hold.
"""

import ctypes
import random

from tests.support.mapped import open_mapped

# The second has a short TTL, and serves stale entries. With a central cache, the third is not kept locally.
BACKENDS = ("lasting", "expiring", "state")
ROWS, TAGS = 400, 40
MAX_HOSTS, MAX_WORKERS, LANES_PER_WORKER = 4, 8, 2
# Most values that are set, and not loaded, have this in them, by which a cable knows such a write.
SET_MARK = "by-a-set"

# Rows whose values are large enough to be erasure-coded. Runs with a central cache have some.
LARGE_ROWS = set()

_Rows = ctypes.c_int64 * ROWS


class Lane(ctypes.Structure):
    """One thread or task of a worker."""

    _fields_ = tuple((name, ctypes.c_int64) for name in ("operations", "violations", "writing", "paused", "audited"))


class Model(ctypes.Structure):
    _fields_ = (
        # Writes stop while `pause` is odd. A lane acknowledges this number and `audit` by copying them.
        ("pause", ctypes.c_int64),
        ("audit", ctypes.c_int64),
        # Odd while there may be two primaries.
        ("split", ctypes.c_int64),
        ("lanes", Lane * (MAX_WORKERS * LANES_PER_WORKER)),
        ("versions", _Rows),
        ("own", _Rows * MAX_WORKERS),
        ("host", _Rows * MAX_HOSTS),
        ("fleet", _Rows),
        ("exact", _Rows),
    )


def open_model(path):
    return open_mapped(Model, path)


def value_of(row, version, mark=""):
    if row in LARGE_ROWS:
        return mark, row, version, random.Random(version).randbytes(140_000)
    return mark, row, version, bytes([row % 256]) * (20, 300, 3000)[(row + version) % 3]


def backend_of(row):
    return BACKENDS[2 if row % 7 == 3 else row >= ROWS * 3 // 4]


def tags_of(row):
    return [f"tag{row % TAGS}"] if row % 3 else []
