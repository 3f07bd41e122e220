"""Shared-memory pools for tests."""

import itertools
import os
import shutil
import sys
import tempfile
from contextlib import suppress

from robinhood._config import build_config
from robinhood._stores.base import Outcome, Write, run_sync
from robinhood._stores.shm.partition import SharedPartition
from robinhood._stores.shm.store import SharedStore


def pool_folder():
    """A context manager for a `runtime_dir`. A container's /dev/shm may be too small for the tests."""
    roomy = os.path.isdir("/dev/shm") and shutil.disk_usage("/dev/shm").free > 2**31
    return tempfile.TemporaryDirectory(prefix="rh-", dir="/dev/shm" if roomy else "/tmp", ignore_cleanup_errors=True)


async def _no_sleep(seconds):
    pass


class Handle:
    """One worker's hold on a pool, below the client and with no controller."""

    def __init__(self, folder, memory="2MB", timeout="1ms"):
        settings = {"memory": memory, "store": "shm", "app": "test", "runtime_dir": str(folder)}
        self.config = build_config(settings | {"client": {"timeout": timeout}}, "test")
        self.store = SharedStore(self.config)
        self.store.open()

    def partition(self, name="a"):
        return SharedPartition(self.store, name, _no_sleep)

    def get(self, key):
        return (self.partition().ask([key]) or {}).get(key)

    def count(self, keys):
        return len(self.partition().ask(keys))

    def set(self, key, data, ttl_s=3600, partition="a", pinned=False):
        return run_sync(self.partition(partition).set([Write(key, data, ttl_s, pinned=pinned)])) == [Outcome.STORED]

    def swap(self, key, data, expected, pinned=False):
        return run_sync(self.partition().swap([Write(key, data, 3600, expected, pinned, fenced=not pinned)]))[0]

    def delete(self, *keys):
        return run_sync(self.partition().delete(keys))

    def fill(self, prefix, count, size_bytes=200, **options):
        keys = [b"%b%d" % (prefix, number) for number in range(count)]
        for key in keys:
            assert self.set(key, key.ljust(size_bytes), **options)
        return keys


class Killed(BaseException):
    """Unwinding changes nothing in the pool, and releases the lock as the kernel would."""


def stop_at(line, write, meanwhile):
    """Whether the write had so many lines."""
    lines = itertools.count()

    def trace(frame, event, _):
        if "_stores/shm" not in frame.f_code.co_filename:
            return None
        # Nothing can come between a `finally` and its first call, which releases the lock.
        if event == "line" and frame.f_code.co_name != "try_locked" and next(lines) == line:
            meanwhile()
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        with suppress(Killed):
            write()
    finally:
        sys.settrace(before)
    return next(lines) > line


def kill():
    raise Killed
