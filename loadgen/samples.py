"""The file of raw samples that Locust writes: CSV, one row for each request, between two comment lines.

    # robinhood-samples version=1 start_unix_s=1700000000.000
    arrival_s,latency_ms,lag_ms,target,status
    0.0132,21.507,0.412,0,200
    # end

`arrival_s` is the scheduled start, and `latency_ms` counts from it. `lag_ms` is the part of that latency by which the
generator sent late. `target` is a position in the list of hosts. `status` is HTTP's, or 0 when no answer came.
"""

import re
from array import array
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from robinhood._errors import InputError

FORMAT_VERSION = 1
NO_ANSWER = 0
END_LINE = "# end\n"

_HEADER = re.compile(rb"# robinhood-samples version=(\d+) start_unix_s=([\d.]+)")
_ROW = re.compile(rb"([\d.]+),([\d.]+),([\d.]+),(\d+),(\d+)")


class Requests(NamedTuple):
    """The columns of the file."""

    arrival_s: NDArray[np.float64]
    latency_ms: NDArray[np.float64]
    lag_ms: NDArray[np.float64]
    target: NDArray[np.float64]
    status: NDArray[np.float64]

    @property
    def failed(self) -> NDArray[np.bool_]:
        failed: NDArray[np.bool_] = (self.status == NO_ANSWER) | (self.status >= 400)
        return failed


def format_header(start_unix_s: float) -> str:
    return (
        f"# robinhood-samples version={FORMAT_VERSION} start_unix_s={start_unix_s:.3f}\n{','.join(Requests._fields)}\n"
    )


def format_row(arrival_s: float, latency_ms: float, lag_ms: float, target: int, status: int) -> str:
    return f"{arrival_s:.4f},{max(latency_ms, 0):.3f},{max(lag_ms, 0):.3f},{target},{status}\n"


class SampleReader:
    """Reads the file while it grows, in pieces cut anywhere. Other lines are skipped, so it may come from a log."""

    def __init__(self) -> None:
        self.start_unix_s: float | None = None
        self.ended = False
        self._values = array("d")
        self._partial = b""

    def feed(self, data: bytes) -> None:
        *lines, self._partial = (self._partial + data).split(b"\n")
        for line in map(bytes.strip, lines):
            if row := _ROW.fullmatch(line):
                self._values.extend(map(float, row.groups()))
            elif header := _HEADER.fullmatch(line):
                if int(header[1]) != FORMAT_VERSION:
                    raise InputError(f"this release reads samples of version {FORMAT_VERSION}, not {int(header[1])}")
                self.start_unix_s = float(header[2])
            elif line == END_LINE.strip().encode():
                self.ended = True

    def requests(self, latest: int | None = None) -> Requests:
        """All the requests that have ended, or the `latest` of them."""
        columns = len(Requests._fields)
        values = self._values if latest is None else self._values[-latest * columns :]
        return Requests(*np.array(values).reshape(-1, columns).T)
