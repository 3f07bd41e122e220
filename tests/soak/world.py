"""What the soak's processes share, in a mapped file: the backends' true data, orders, and each worker's counters."""

import ctypes
import random

from tests.support.mapped import open_mapped

BACKENDS = ("catalog", "ads", "reviews")
KEYS = 3000
# The most popular keys are also written, each by one worker.
WRITTEN_KEYS = 120
MAX_WORKERS = 4


class Counters(ctypes.Structure):
    _fields_ = tuple(
        (name, ctypes.c_int64) for name in ("requests", "failed", "wrong", "writes", "writing", "paused", "audited")
    )


class World(ctypes.Structure):
    _fields_ = (
        ("slow_backend", ctypes.c_int64),
        # Writes stop while `pause` is odd. A worker acknowledges this number and `audit` by copying them.
        ("pause", ctypes.c_int64),
        ("audit", ctypes.c_int64),
        ("workers", Counters * MAX_WORKERS),
        ("versions", ctypes.c_int64 * KEYS * len(BACKENDS)),
    )


def open_world(path):
    return open_mapped(World, path)


def value_of(backend, key, version):
    rng = random.Random(f"{backend} {key} {version}")
    return version, rng.randbytes(rng.choice((200, 3_000, 12_000, 40_000)))
