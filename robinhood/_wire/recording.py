"""The file that `robinhood record` writes: JSON lines, a `Header` and then one `Batch` for each report of a worker.

Keys appear only as hashes. Batches are in order of arrival, so the accesses of different workers overlap in time by a
fraction of a second.
"""

import logging
import os
from collections.abc import Iterator
from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta, Struct, field

from robinhood._errors import InputError
from robinhood._textfile import read_lines
from robinhood._wire.reports import Access, Timeline, Traffic, latency_bucket

FORMAT = "robinhood-recording"
VERSION = 1
# How far batches with no request and no traffic, which `robinhood record` never writes, may outnumber the others.
MAX_EMPTY_BATCHES = 100_000
_LAST_BUCKET = latency_bucket(2**64)

S = TypeVar("S", bound=Struct)
_Rate = Annotated[float, Meta(ge=0, le=1)]


class _Mark(Struct):
    """The part of a header that every version has."""

    format: str = ""
    version: int = 0


class Header(Struct, frozen=True, kw_only=True):
    format: str = FORMAT
    version: int = VERSION
    app: str = "default"
    start_unix_us: int = 0
    # The share of keys whose every access is here, and of requests that have a timeline with the reason "sampled".
    key_rate: _Rate
    timeline_rate: _Rate
    # How the app server was set up.
    store: str = "memcached"
    eviction: str = ""
    policy: str = ""
    interval_s: float = 5.0
    memory_bytes: int = 0
    slo_ms: float | None = None
    # The limit of each backend's partition.
    limits: dict[str, int] = field(default_factory=dict)


class Batch(Struct, frozen=True, omit_defaults=True):
    unix_us: int
    # Every request, not a sample: its latency, and at the same position the backend that blocked it, if any.
    latencies_us: list[int] = field(default_factory=list)
    blamed: list[str | None] = field(default_factory=list)
    # Every query, not a sample.
    traffic: dict[str, Traffic] = field(default_factory=dict)
    accesses: list[Access] = field(default_factory=list)
    timelines: list[Timeline] = field(default_factory=list)
    # Requests whose reports were lost on the way.
    dropped: int = 0

    def __post_init__(self) -> None:
        if len(self.latencies_us) != len(self.blamed):
            raise ValueError("`latencies_us` and `blamed` differ in length")
        if any(not 0 <= bucket <= _LAST_BUCKET for traffic in self.traffic.values() for bucket in traffic.loads):
            raise ValueError(f"the keys of `loads` must be from 0 to {_LAST_BUCKET}")


def encode_line(item: Header | Batch) -> bytes:
    return msgspec.json.encode(item) + b"\n"


def is_recording(first_line: str) -> bool:
    return _mark(first_line).format == FORMAT


def read_recording(path: str | os.PathLike[str]) -> tuple[Header, Iterator[Batch]]:
    """The header, and a stream of the batches. Either may raise an `InputError` that names the line."""
    return parse_recording(path, read_lines(path))


def parse_recording(path: str | os.PathLike[str], lines: Iterator[tuple[int, str]]) -> tuple[Header, Iterator[Batch]]:
    """As `read_recording`, from numbered lines that are already being read."""
    number, line = next(lines, (1, ""))
    mark = _mark(line)
    if mark.format != FORMAT:
        raise InputError(f"{path}: not a recording: line {number} is no valid header. `robinhood record` makes one")
    if mark.version != VERSION:
        raise InputError(f"{path}: this release reads recordings of version {VERSION}, not {mark.version}")
    try:
        return within_64_bits(msgspec.json.decode(line, type=Header)), _batches(path, lines)
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"{path}, line {number}: {error}") from None


def within_64_bits(decoded: S) -> S:
    """Raises `msgspec.ValidationError` for a larger whole number, which would overflow in whatever used it."""
    try:
        # The quickest walk over a whole struct: MessagePack has no larger numbers.
        msgspec.msgpack.encode(decoded)
    except OverflowError:
        raise msgspec.ValidationError("a whole number is over the limit of 64 bits") from None
    return decoded


def _mark(line: str) -> _Mark:
    try:
        return msgspec.json.decode(line, type=_Mark)
    except (msgspec.DecodeError, RecursionError):
        return _Mark()


def _batches(path: str | os.PathLike[str], lines: Iterator[tuple[int, str]]) -> Iterator[Batch]:
    decoder, empty = msgspec.json.Decoder(Batch), 0
    for number, line in lines:
        try:
            batch = within_64_bits(decoder.decode(line))
        except (msgspec.DecodeError, RecursionError) as error:
            if "truncated" in str(error) and next(lines, None) is None:
                logging.getLogger("robinhood").warning("%s, line %d: cut short, and left out", path, number)
                return
            problem = "a second recording starts here; keep each in its own file" if is_recording(line) else error
            raise InputError(f"{path}, line {number}: {problem}") from None
        empty += -1 if batch.latencies_us or batch.traffic or batch.accesses or batch.timelines else 1
        if empty > MAX_EMPTY_BATCHES:
            raise InputError(
                f"{path}, line {number}: empty batches outnumber the others by more than the limit of"
                f" {MAX_EMPTY_BATCHES:,}"
            )
        yield batch
