"""Trace files in the format of the RobinHood authors, read and written as streams.

A line is one request: `{"t": 0, "d": [{"BACKEND": {"U": ["key"], "S": [1024], "C": [1]}}]}`. `d` lists stages that run
one after another; `U` holds keys, `S` sizes in bytes, and `C` 1 for a query that may be cached. Requests are replayed
in the order of the file, and `t` is ignored, as it is by the authors' generator. We add an optional list `W`, with 1
for a write; other readers see a write as an uncacheable query.
"""

import bz2
import gzip
import lzma
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct, field

from loadgen.scenario import MAX_OBJECT_BYTES, MAX_STAGES
from loadgen.stream import Batch, Op, Stages
from robinhood._config.names import parse_name
from robinhood._errors import InputError
from robinhood._textfile import read_lines

# How far requests with no query may outnumber the others.
MAX_EMPTY_REQUESTS = 500_000

_COMPRESSORS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".xz": lzma.open, ".bz2": bz2.open}
_EXAMPLE = '{"t": 0, "d": [{"BACKEND": {"U": ["key"], "S": [1024], "C": [1]}}]}'

_Flag = Annotated[int, Meta(ge=0, le=1)] | bool


class _Queries(Struct, omit_defaults=True, gc=False):
    keys: list[str | int] = field(name="U")
    sizes_bytes: list[Annotated[int, Meta(ge=0, le=MAX_OBJECT_BYTES)]] = field(name="S")
    cacheable: list[_Flag] = field(name="C")
    writes: list[_Flag] | None = field(default=None, name="W")

    def __post_init__(self) -> None:
        lengths = [len(column) for column in (self.keys, self.sizes_bytes, self.cacheable, self.writes or self.keys)]
        if min(lengths) != max(lengths):
            raise ValueError(f"the lists U, S, C and any W must be of one length; U has {len(self.keys)} items")


class _Line(Struct, gc=False):
    stages: Annotated[list[dict[str, _Queries]], Meta(max_length=MAX_STAGES)] = field(name="d")


_DECODER = msgspec.json.Decoder(_Line, strict=False)


def parse_request(text: str | bytes) -> Stages:
    """The stages of one request, without empty batches. Raises `ValueError` with the reason."""
    try:
        line = _DECODER.decode(text)
    except (msgspec.DecodeError, RecursionError) as error:
        raise ValueError(str(error)) from None
    stages = ({parse_name(name): _batch(q) for name, q in stage.items() if q.keys} for stage in line.stages)
    return [stage for stage in stages if stage]


def format_request(number: int, stages: Stages) -> bytes:
    """One line of a trace, without its line feed."""
    return msgspec.json.encode({"t": number, "d": [{name: _queries(b) for name, b in s.items()} for s in stages]})


def read_trace(path: str | os.PathLike[str]) -> Iterator[Stages]:
    """Stream a trace, plain or compressed."""
    empty = 0
    for number, text in read_lines(path):
        try:
            stages = parse_request(text)
        except ValueError as error:
            raise InputError(f"{path}, line {number}: {error}. Each line is a request such as {_EXAMPLE}") from None
        empty += -1 if stages else 1
        if empty > MAX_EMPTY_REQUESTS:
            raise InputError(
                f"{path}, line {number}: requests with no query outnumber the others by more than the limit of"
                f" {MAX_EMPTY_REQUESTS:,}"
            )
        yield stages


def write_trace(path: Path, requests: Iterable[Stages]) -> int:
    """Write a new file, compressed if its name ends in .gz, .xz or .bz2, and return the number of requests."""
    written = 0
    try:
        with _COMPRESSORS.get(path.suffix.lower(), open)(path, "xb") as stream, ExitStack() as on_failure:
            # Half a trace would pass for a whole one.
            on_failure.callback(path.unlink)
            for stages in requests:
                stream.write(format_request(written, stages) + b"\n")
                written += 1
            on_failure.pop_all()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from error
    return written


def _batch(queries: _Queries) -> Batch:
    ops = queries.cacheable
    if queries.writes:
        ops = [Op.WRITE.value if write else op for op, write in zip(ops, queries.writes, strict=True)]
    return Batch(list(map(str, queries.keys)), queries.sizes_bytes, ops)


def _queries(batch: Batch) -> _Queries:
    writes = [int(op == Op.WRITE) for op in batch.ops] if Op.WRITE in batch.ops else None
    return _Queries([*batch.keys], batch.sizes_bytes, [int(op == Op.READ) for op in batch.ops], writes)
