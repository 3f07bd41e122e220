"""A process's hold on its application's pool: finding the current one, and building or replacing it.

Whoever builds has a lock on the folder, which is not the writers' lock.
"""

import logging
import math
import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from zlib import crc32

from robinhood._config import Config, layout
from robinhood._errors import ServiceError
from robinhood._interruptions import raise_if_interruption
from robinhood._stores.shm import files
from robinhood._stores.shm.anchor import MOVED, NEXT_ID, POOL_ID, SETTINGS, WHOLE, Anchor
from robinhood._stores.shm.format import SALT_BYTES
from robinhood._stores.shm.pool import FILE_PREFIX, DamagedError, Pool, file_name, new_id
from robinhood._stores.shm.resize import move
from robinhood._stores.shm.segments import BOOKKEEPING
from robinhood._units import format_size

# Of `client.timeout`. The rest is left for what a call does after it has given up.
_PATIENCE_SHARE = 0.8
_LARGEST_VALUE_SHARE = 1 / 4
_RETRY_S = 0.01
# Workers let go of a pool within a second of its replacement, and only then is its memory free.
_RELEASE_S = 3.0

_log = logging.getLogger("robinhood.client")


def owner_id(partition: str) -> int:
    """What marks a partition's segments. Two partitions with the same id would only share their memory."""
    return max(crc32(partition.encode()), BOOKKEEPING + 1)


def _no_payload(*_: object) -> None:
    return None


class SharedStore:
    def __init__(self, config: Config) -> None:
        self._config, self.patience_s = config, _PATIENCE_SHARE * config.client.timeout_s
        self._anchor: Anchor | None = None
        self.pool: Pool | None = None
        # The accelerator's methods of these names, for that pool.
        self.payload: Callable[..., bytes | None] = _no_payload
        self.payloads: Callable[..., list[bytes] | None] = _no_payload
        # Whether the last wait for the lock was in vain, so that nobody waits again until it has been had.
        self.is_stuck = False
        # Whether anything was written or deleted since the anchor was last seen to be in place.
        self.has_written = False
        self._complaint = ""

    def open(self) -> None:
        """See that there is a pool, or that another process is making one. Raises `ServiceError`."""
        deadline_s = time.monotonic() + self.patience_s
        try:
            while not self._try_to_repair() and time.monotonic() < deadline_s:
                time.sleep(_RETRY_S)
        except OSError as error:
            raise_if_interruption(error)
            raise ServiceError(f"cannot use {error.filename or self.folder}: {error.strerror}") from None

    def maintain(self, wait: bool = False) -> None:
        """Rebuild a pool that is damaged or gone, and let go of one that has been replaced."""
        try:
            self.open() if wait else self._repair()
        except (OSError, ServiceError) as error:
            raise_if_interruption(error)
            self._complain(f"the shared-memory cache is out of use: {error}")

    def close(self) -> None:
        if self.has_written:
            with suppress(OSError, ServiceError):
                self._follow_anchor()
        self._hold(None)

    def after_fork(self) -> None:
        files.close_inherited()
        self.has_written = self.is_stuck = False

    @property
    def folder(self) -> str:
        return layout.runtime_dir(self._config)

    def _hold(self, pool: Pool | None) -> None:
        table, self.pool = pool and pool.table, pool
        self.payload, self.payloads = (table.payload, table.payloads) if table else (_no_payload, _no_payload)

    def current(self) -> Pool | None:
        pool = self.pool
        if pool is not None and pool.is_current():
            return pool
        try:
            return self._attach()
        except (OSError, ServiceError, DamagedError) as error:
            raise_if_interruption(error)
            return None

    def fence(self, name_crcs: Iterable[int]) -> bool:
        """Delete without the lock: these keys, and the few that share their fences."""
        self.has_written = True
        if (held := self._anchor) is None:
            return False
        for name_crc in name_crcs:
            held.move_fence(name_crc)
        return self.pool is not None or held.is_in_place()

    def fence_all(self) -> bool:
        self.current()
        self.has_written = True
        if (held := self._anchor) is not None:
            held.move_all_fences()
        return self.fence(())

    def is_worth_waiting_for(self) -> bool:
        return not self.is_stuck and self.current() is not None

    def give_up(self) -> None:
        self.is_stuck = True
        _log.warning(
            "a stopped or stuck process has the lock of %s; nothing is stored until it goes on or exits", self.folder
        )

    def note_failure(self, pool: Pool, error: Exception) -> None:
        """A write raised. Unless the system refused it something, the pool is not as it should be."""
        self._complain(f"a write to the shared-memory cache failed: {error!r}")
        if isinstance(error, OSError):
            self.is_stuck = True
        elif pool.is_current():
            pool.anchor.words[POOL_ID] = 0

    def largest_value_bytes(self, owner: int) -> float:
        if (pool := self.current()) is None:
            return 0
        ceiling = pool.segments.limits().get(owner, (0, math.inf))[1] * pool.segments.size_bytes
        return min(_LARGEST_VALUE_SHARE * pool.shape.size_bytes, ceiling / 2)

    def used_bytes(self, partitions: Iterable[str]) -> dict[str, int]:
        """The segments that each partition holds, with their part of the index."""
        pool = self.current()
        held, each = (pool.segments.held(), pool.shape.size_bytes // pool.shape.segments) if pool else ({}, 0)
        return {name: held.get(owner_id(name), 0) * each for name in partitions}

    def set_limits(self, limits_bytes: Mapping[str, tuple[float, float]]) -> None:
        """Each partition's limit, and the ceiling that it may not pass even while memory is idle."""
        scale = WHOLE / self._config.budget_bytes
        # Until a pool has grown, the same shares of it would be lower ceilings.
        ceiling_scale = max(scale, WHOLE / pool.shape.size_bytes if (pool := self.pool) else 0)
        limits = {
            owner_id(name): (round(min(limit * scale, WHOLE)), round(min(ceiling * ceiling_scale, WHOLE)))
            for name, (limit, ceiling) in limits_bytes.items()
        }
        if self._anchor is not None and self._anchor.limits() != limits:
            self._anchor.set_limits(limits)

    def has_limits(self) -> bool:
        return self._anchor is not None and bool(self._anchor.limits())

    def has_other_size(self) -> bool:
        return (pool := self.current()) is not None and pool.shape.size_bytes != self._config.budget_bytes

    def state(self) -> tuple[bool, int]:
        """Whether a move is under way, and the current pool's id. A switch changes the id first, hence the order."""
        held = self._anchor
        return (False, 0) if held is None else (bool(held.words[NEXT_ID]), held.words[POOL_ID])

    def is_settled(self) -> bool:
        """Whether the pool has the configured size, and is not being moved."""
        return (pool := self.current()) is None or not (self.has_other_size() or pool.anchor.words[NEXT_ID])

    def let_go(self) -> None:
        """Unmap the pool until it is next used, so that its memory is free once it has been replaced."""
        self._hold(None)

    def resize(self, goes_on: Callable[[], bool]) -> None:
        """Move the entries to a pool of the configured size, and delete any pool that is no longer in use.

        It takes a while, and raises `ServiceError` or `OSError`.
        """
        with files.try_lock(self.folder) as locked:
            if not locked or (old := self._start_move()) is None:
                return
        move(old, goes_on)
        with files.try_lock(self.folder) as locked:
            if locked and old.anchor.is_in_place():
                _remove_pools(old.anchor)

    def has_settings(self, digest: int) -> bool:
        """Whether the pool's last controller had these settings, and so its size."""
        last = 0 if self._anchor is None else self._anchor.words[SETTINGS]
        return last == digest if last else not self.has_other_size()

    def note_settings(self, digest: int) -> None:
        if self._anchor is not None:
            self._anchor.words[SETTINGS] = digest

    def _start_move(self) -> Pool | None:
        """The current pool, if a move from it is now under way."""
        if (old := self.current()) is None:
            return None
        held, size_bytes = old.anchor, self._config.budget_bytes
        with suppress(FileNotFoundError):
            is_wanted = os.path.getsize(os.path.join(held.folder, file_name(held.words[NEXT_ID]))) == size_bytes
            if is_wanted and old.shape.size_bytes != size_bytes:
                return old
        held.words[NEXT_ID] = 0
        _remove_pools(held)
        if old.shape.size_bytes == size_bytes:
            return None
        if (free_bytes := files.free_bytes(held.folder)) >= size_bytes:
            with _tidied(held):
                new = Pool(held, new_id(), (size_bytes, old.salt))
                # Under the lock, or a write that is under way might reach only the old pool, behind the mover.
                deadline_s = time.monotonic() + _RELEASE_S
                while not held.try_locked(_name_successor, new) and time.monotonic() < deadline_s:
                    _pause()
            return old
        if free_bytes + old.shape.size_bytes < size_bytes:
            files.check_room(held.folder, size_bytes)
        _log.warning(
            "%s has no room for two pools, so the one of %s starts empty", held.folder, format_size(size_bytes)
        )
        old = None
        self._hold(None)
        self._build(held, wait_s=_RELEASE_S)
        return None

    def _attach(self) -> Pool | None:
        self._hold(None)
        held = self._follow_anchor()
        while held.is_marked and (pool_id := held.words[POOL_ID]):
            try:
                self._hold(pool := Pool(held, pool_id))
            except FileNotFoundError:
                if held.words[POOL_ID] == pool_id:
                    raise DamagedError("its file is gone") from None
            else:
                return pool
        return None

    def _follow_anchor(self) -> Anchor:
        """The anchor that a new process would find. The folder depends on the user, which a worker may have changed."""
        old, had_written, folder = self._anchor, self.has_written, self.folder
        self.has_written = False
        try:
            if old is not None and old.folder == folder and old.is_in_place():
                return old
            self._hold(None)
            if old is not None and old.folder == folder:
                old.words[POOL_ID] = 0
            elif old is not None:
                self._anchor = None
            new = Anchor(folder)
            if had_written:
                # Processes that found the new anchor have not seen those deletes.
                new.move_all_fences()
        except BaseException:
            self.has_written |= had_written
            raise
        self._anchor = new
        return new

    def _try_to_repair(self) -> bool:
        try:
            return self._repair()
        except FileNotFoundError:
            # `robinhood remove` has taken the folder away just now.
            return False

    def _repair(self) -> bool:
        """False if there is no pool, and it is for another process to build one."""
        held = self._follow_anchor()
        if self._problem() is None:
            if (pool := self.pool) is not None:
                pool.forget_successor()
            return True
        with files.try_lock(held.folder) as locked:
            if not locked or not held.is_in_place():
                return False
            if problem := self._problem():
                _log.warning("rebuilding the shared-memory cache in %s, because %s", held.folder, problem)
            if problem is not None:
                self._build(held)
        return True

    def _problem(self) -> str | None:
        """What is wrong with the pool: None for nothing, and empty if there is none yet."""
        try:
            pool = self.pool if self.pool is not None and self.pool.is_current() else self._attach()
        except DamagedError as error:
            return str(error)
        if pool is None:
            return ""
        return None if pool.anchor.is_marked and pool.is_sound() else "it is damaged"

    def _build(self, held: Anchor, wait_s: float = 0.0) -> None:
        size_bytes, deadline_s = self._config.budget_bytes, time.monotonic() + wait_s
        held.reset()
        self._hold(None)
        _remove_pools(held)
        while files.free_bytes(held.folder) < size_bytes and time.monotonic() < deadline_s:
            _pause()
        files.check_room(held.folder, size_bytes)
        with _tidied(held):
            self._hold(pool := Pool(held, new_id(), (size_bytes, os.urandom(SALT_BYTES))))
            held.words[POOL_ID], self._complaint = pool.id, ""

    def _complain(self, complaint: str) -> None:
        if complaint != self._complaint:
            self._complaint = complaint
            _log.warning("%s", complaint)


def _remove_pools(held: Anchor) -> None:
    """Those that the anchor does not name. A successor becomes current before it stops being that, hence the order."""
    named = {file_name(held.words[NEXT_ID]), file_name(held.words[POOL_ID])}
    for entry in list(os.scandir(held.folder)):
        if entry.name.startswith(FILE_PREFIX) and entry.name not in named:
            os.unlink(entry.path)


@contextmanager
def _tidied(held: Anchor) -> Iterator[None]:
    """Leaves no pool that was begun and never named."""
    pid = os.getpid()
    try:
        yield
    finally:
        if os.getpid() == pid:
            _remove_pools(held)


def _name_successor(new: Pool) -> bool:
    new.anchor.words[MOVED] = 0
    new.anchor.words[NEXT_ID] = new.id
    return True


def _pause() -> None:
    """With the folder's lock. Under gevent the caller is a greenlet, which outlives a fork, but the lock does not."""
    pid = os.getpid()
    time.sleep(_RETRY_S)
    if os.getpid() != pid:
        raise ServiceError("the process has forked, and its parent goes on with the pool")
