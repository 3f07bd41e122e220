"""Locust's samples, followed in its pod's log. A broken connection loses no line and repeats none."""

import math
import threading
import time
from queue import SimpleQueue

from loadgen.samples import END_LINE
from robinhood._errors import ServiceError
from testbed.cluster.api import TIMEOUT_S, Api, ApiError

_RETRY_S = 0.5
# A new connection starts this much earlier than the last line came, to allow for lines that were on their way.
_OVERLAP_S = 60
# A timestamp up to its seconds, which sorts as text.
_SECONDS = slice(len("2000-01-01T00:00:00"))


class SampleLog:
    def __init__(self, api: Api, path: str) -> None:
        self._api, self._path = api, path
        self._lines: SimpleQueue[bytes] = SimpleQueue()
        # With its timestamp, which makes it unique.
        self._last_line = b""
        self._last_line_s = 0.0
        self._error: ServiceError | None = None
        self._closed = threading.Event()
        threading.Thread(target=self._keep_following, name="sample-log", daemon=True).start()

    def receive(self) -> bytes:
        if self._error is not None:
            raise self._error
        return b"".join(self._lines.get() for _ in range(self._lines.qsize()))

    def close(self) -> None:
        self._closed.set()

    def _keep_following(self) -> None:
        while not self._closed.is_set():
            try:
                self._follow()
            except ServiceError as error:
                if not (isinstance(error, ApiError) and error.may_pass):
                    self._error = error
                    return
            self._closed.wait(_RETRY_S)

    def _follow(self) -> None:
        query: dict[str, object] = {"follow": "true", "timestamps": "true"}
        if resume_after := self._last_line:
            query["sinceSeconds"] = math.ceil(time.monotonic() - self._last_line_s) + _OVERLAP_S
        for line in self._api.lines(self._path, TIMEOUT_S, **query):
            if not resume_after:
                self._last_line, self._last_line_s = line, time.monotonic()
                text = line.partition(b" ")[2] + b"\n"
                self._lines.put(text)
                if text == END_LINE.encode():
                    self._closed.set()
            elif line == resume_after:
                resume_after = b""
            elif line[_SECONDS] > resume_after[_SECONDS]:
                raise ServiceError("samples were lost: the node rotated Locust's log while we were cut off from it")
