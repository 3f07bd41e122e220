"""A controller's updates to one server, on a stream that is opened again whenever it has broken."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from queue import SimpleQueue

import grpc

from robinhood._rpc import rbc_pb2 as pb

# While the server is this far behind, updates are dropped. It would take old reports for new ones.
_MAX_BEHIND_S, _MAX_BEHIND_UPDATES = 3.0, 64


class UpdateStream:
    def __init__(
        self,
        call: Callable[[Iterator[pb.Update]], Iterable[pb.Receipt]],
        on_receipt: Callable[[pb.Receipt], None],
        on_error: Callable[[grpc.RpcError], None],
    ) -> None:
        self._call, self._on_receipt, self._on_error = call, on_receipt, on_error
        self._changed = threading.Condition()
        self._queue: SimpleQueue[pb.Update | None] | None = None
        # When each update that has no receipt yet was sent.
        self._sent_s: deque[float] = deque()

    def send(self, update: pb.Update) -> None:
        """Never waits."""
        now_s = time.monotonic()
        with self._changed:
            if len(self._sent_s) >= _MAX_BEHIND_UPDATES or (self._sent_s and now_s - self._sent_s[0] > _MAX_BEHIND_S):
                return
            if self._queue is None:
                self._queue = SimpleQueue()
                threading.Thread(target=self._run, args=[self._queue], name="robinhood-updates", daemon=True).start()
            self._sent_s.append(now_s)
            self._queue.put(update)

    def flush(self, timeout_s: float) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._sent_s, timeout_s)

    def _run(self, queue: "SimpleQueue[pb.Update | None]") -> None:
        try:
            for receipt in self._call(iter(queue.get, None)):
                self._on_receipt(receipt)
                with self._changed:
                    if self._sent_s:
                        self._sent_s.popleft()
                    self._changed.notify_all()
        except grpc.RpcError as error:
            self._on_error(error)
        except ValueError:  # Another thread has closed the channel.
            pass
        finally:
            queue.put(None)
            with self._changed:
                self._queue = None
                self._sent_s.clear()
                self._changed.notify_all()
