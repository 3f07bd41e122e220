"""The latest slow requests behind each backend's blocking count."""

from collections import deque
from collections.abc import Iterable

from robinhood._rpc import rbc_pb2 as pb
from robinhood._rpc.encoding import decode_timeline
from robinhood._wire.reports import Timeline

KEPT_PER_BACKEND = 20
_MAX_BYTES = 4 * 2**20
_MAX_SHELVES = 512


class SlowRequests:
    """Timelines stay encoded until somebody looks, since nearly all are replaced unseen."""

    def __init__(self) -> None:
        # By blamed backend, least recently used first. Requests that merely came before a slow one have shelves of
        # their own, or they would crowd out the slow ones.
        self._shelves: dict[tuple[str, bool], deque[tuple[str, bytes]]] = {}
        self._size_bytes = 0

    def add(self, server_id: str, timelines: Iterable[pb.Timeline]) -> None:
        for timeline in timelines:
            key, encoded = (timeline.blamed, timeline.reason == "before"), timeline.SerializeToString()
            shelf = self._shelves[key] = self._shelves.pop(key, deque())
            shelf.append((server_id, encoded))
            self._size_bytes += len(encoded)
            if len(shelf) > KEPT_PER_BACKEND:
                self._drop_oldest(key)
            while self._size_bytes > _MAX_BYTES or len(self._shelves) > _MAX_SHELVES:
                self._drop_oldest(next(iter(self._shelves)))

    def kept(self) -> dict[str, int]:
        """How many slow or failed requests there are for each backend, and under "" for nobody."""
        return {backend: len(shelf) for (backend, before), shelf in self._shelves.items() if not before}

    def timelines(self, backend: str | None = None) -> list[tuple[str, Timeline]]:
        """The requests that blame a backend, or all of them, slowest first, each with its app server."""
        found = [
            (server_id, decode_timeline(pb.Timeline.FromString(encoded)))
            for (blamed, _), shelf in self._shelves.items()
            if backend in (None, blamed)
            for server_id, encoded in shelf
        ]
        return sorted(found, key=lambda item: item[1].duration_us, reverse=True)

    def _drop_oldest(self, key: tuple[str, bool]) -> None:
        self._size_bytes -= len(self._shelves[key].popleft()[1])
        if not self._shelves[key]:
            del self._shelves[key]
