"""One interface to the models. Numba compiles its callers once for each model that a run uses."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from testbed.simulator.stores import lru, memcached, merging, s3_fifo

Store = lru.Lru | s3_fifo.Embedded | merging.Pools | memcached.Servers

_MODELS: dict[type, Any] = {
    lru.Lru: lru,
    s3_fifo.Embedded: s3_fifo,
    merging.Pools: merging,
    memcached.Servers: memcached,
}


def used_bytes(store: Store) -> Any:
    return _MODELS[type(store)].used_bytes(store)


def fit(store: Store, now_s: float) -> None:
    """Bring the partitions within new limits."""
    _MODELS[type(store)].fit(store, now_s)


def hit(store: Store, at: Any, now_s: float) -> None:
    """Note a read of an item that is held."""
    _MODELS[type(store)].hit(store, at, now_s)


def insert(store: Store, partition: int, key: np.uint64, size_bytes: int, now_s: float) -> Any:
    """Evict for a key that is not held, and return its item: `NOWHERE` if the store refuses it."""
    return _MODELS[type(store)].insert(store, partition, key, size_bytes, now_s)


def _choose_by_type(function: Callable[..., Any]) -> None:
    def choose(store: Any, *_: Any) -> Any:
        return getattr(_MODELS[store.instance_class], function.__name__).py_func

    overload(function, jit_options={"_nrt": False, "forceinline": True, "error_model": "numpy"}, strict=False)(choose)


_choose_by_type(hit)
_choose_by_type(insert)
