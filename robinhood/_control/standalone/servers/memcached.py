"""Measuring and resizing memcached.

`cache_memlimit` only stops growth. To give memory back, pages are moved to the global pool one at a time with
`slabs reassign CLASS 0`, and memcached frees them from there for as long as it is over its limit.
"""

import os
import re
import resource
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar

from pymemcache.client.base import Client
from pymemcache.exceptions import MemcacheClientError, MemcacheError

from robinhood._config.names import split_host_port
from robinhood._control.standalone.servers import slabs
from robinhood._control.standalone.servers.base import (
    TIMEOUT_S,
    CacheServer,
    CannotResizeError,
    Reading,
    UnreachableError,
    UnsafeServerError,
)
from robinhood._units import MB

_MAX_CONNECTIONS = 16384
_MAX_THREADS = 4
# How long a size class must be short of pages before memcached moves it some from the others. Its default is 30.
_AUTOMOVE_WINDOW_S = 10
# After this many pages the server is read again, so that what came back can be granted.
_MAX_PLANNED_PAGES = 32

_TOTALS = re.compile(rb"STAT (limit_maxbytes|slab_reassign_running|total_malloced) (\d+)")
_CLASS_STATS = re.compile(rb":(chunks_per_page|total_pages|free_chunks) (\d+)")
_CLASS_NUMBERS = re.compile(rb"STAT (\d+):total_pages")
_AGES = re.compile(rb"STAT items:(\d+):age (\d+)")


class Memcached(CacheServer):
    program = "memcached"
    min_limit_bytes = slabs.MIN_LIMIT_BYTES
    least_bytes = slabs.MIN_CLASSES * slabs.PAGE_BYTES
    # After the first page is freed, glibc would take later ones from its heap, and not return those to the system.
    environment: ClassVar[dict[str, str]] = {"MALLOC_MMAP_THRESHOLD_": str(slabs.PAGE_BYTES // 2)}

    def __init__(self, address: str) -> None:
        super().__init__(address)
        server = address if address.startswith("/") else split_host_port(address)
        self._client = Client(server, connect_timeout=TIMEOUT_S, timeout=TIMEOUT_S, no_delay=isinstance(server, tuple))
        self._classes: dict[int, slabs.SizeClass] = {}
        self._excess_pages = 0
        self._victims: deque[int] = deque()

    def arguments(self, limit_bytes: int, floor_bytes: float) -> list[str]:
        # memcached adds the largest class itself.
        sizes = "-".join(map(str, slabs.chunk_sizes(floor_bytes)[:-1]))
        # It raises its own limit of open files to the number of connections, and exits if it may not.
        open_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        connections = _MAX_CONNECTIONS if open_files == resource.RLIM_INFINITY else min(open_files, _MAX_CONNECTIONS)
        return [
            f"--unix-socket={self.address}",
            f"--unix-mask={self.socket_mode:o}",
            f"--memory-limit={limit_bytes // MB}",
            f"--conn-limit={connections}",
            f"--threads={min(max((os.cpu_count() or 1) // 4, 1), _MAX_THREADS)}",
            f"--extended=slab_sizes={sizes},slab_automove_window={_AUTOMOVE_WINDOW_S}",
            *(["--user=root"] if os.geteuid() == 0 or os.getuid() == 0 else []),
        ]

    def attach(self) -> None:
        with self._talking():
            settings = self._client.stats("settings")
        if settings.get(b"cas_enabled") in (b"no", False):
            raise UnsafeServerError(f"memcached at {self.address} has no compare-and-swap; start it without -C")
        if settings.get(b"slab_reassign") in (b"no", False, None):
            raise self._refusal("it cannot move pages; start it without `-o no_slab_reassign` or `-o no_modern`")
        self.set_limit(max(settings[b"maxbytes"], self.min_limit_bytes))

    def read(self) -> Reading:
        general, _, per_class = self._stats(b"stats", b"stats slabs").partition(b"END\r\n")
        totals = {name.decode(): int(value) for name, value in _TOTALS.findall(general + per_class[-100:])}
        if "limit_maxbytes" not in totals or "total_malloced" not in totals:
            raise self._refusal("it does not report its memory; attach to memcached itself, not to a proxy")
        values = [int(value) for _, value in _CLASS_STATS.findall(per_class)]
        rows = zip(_CLASS_NUMBERS.findall(per_class), values[::3], values[1::3], values[2::3], strict=True)
        self._classes = {int(n): slabs.SizeClass(pages, free // per_page) for n, per_page, pages, free in rows}
        limit_bytes, malloced_bytes = totals["limit_maxbytes"], totals["total_malloced"]
        # Pages on their way out would be counted twice, and others thrown away needlessly.
        moving = totals.get("slab_reassign_running") or self._victims
        self._excess_pages = 0 if moving else -((limit_bytes - malloced_bytes) // slabs.PAGE_BYTES)
        return Reading(
            limit_bytes=limit_bytes,
            used_bytes=slabs.used_bytes(self._classes),
            held_bytes=max(limit_bytes, malloced_bytes),
            floor_bytes=slabs.floor_bytes(len(self._classes)),
        )

    def set_limit(self, limit_bytes: int) -> None:
        self._victims.clear()
        with self._talking():
            reply = self._client.raw_command(f"cache_memlimit {limit_bytes // MB}")
        if reply != b"OK":
            said = reply.decode(errors="replace")
            raise self._refusal(f"`cache_memlimit` answered {said!r}; it must run without -L and without -e")

    def release(self) -> bool:
        if not self._victims and self._excess_pages > 0:
            ages_s = {int(number): int(age_s) for number, age_s in _AGES.findall(self._stats(b"stats items"))}
            pages, self._excess_pages = min(self._excess_pages, _MAX_PLANNED_PAGES), 0
            self._victims.extend(slabs.pages_to_free(self._classes, ages_s, pages))
        if not self._victims:
            return False
        with self._talking():
            reply = self._client.raw_command(f"slabs reassign {self._victims[0]} 0")
        if reply == b"OK":
            self._victims.popleft()
        elif not reply.startswith(b"BUSY"):
            self._victims.clear()  # memcached's own mover got there first, so the plan is out of date.
        return True

    def close(self) -> None:
        self._victims.clear()
        self._client.close()

    def _stats(self, *commands: bytes) -> bytes:
        """Whole reports, unparsed: pymemcache would spend far longer on the hundreds of lines that we never use."""
        with self._talking():
            if self._client.sock is None:
                self._client.version()
            self._client.sock.sendall(b"".join(command + b"\r\n" for command in commands))
            report = b""
            while report.count(b"END\r\n") + report.count(b"ERROR\r\n") < len(commands):
                if not (data := self._client.sock.recv(2**16)):
                    raise ConnectionResetError("the connection was closed")
                report += data
            return report

    @contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except MemcacheClientError as error:
            self.close()
            raise self._refusal(f"it refused a command ({error})") from None
        except (OSError, MemcacheError) as error:
            self.close()
            problem = getattr(error, "strerror", None) or str(error) or "the connection was closed"
            raise UnreachableError(f"memcached at {self.address} does not answer: {problem}") from None

    def _refusal(self, reason: str) -> CannotResizeError:
        return CannotResizeError(f"memcached at {self.address} cannot be resized: {reason}")
