"""Cut a stream of JSON into small documents, however it is laid out in lines.

A larger document is cut between the elements of an array. The brackets that are open there are closed, and opened
again before the rest, so each piece has the shape of the whole and the readers cannot tell the difference.
"""

import codecs
import os
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from robinhood._errors import InputError
from robinhood._textfile import read_chunks
from robinhood._units import KB, MB, format_size

# Small enough to stay in the processor's cache while it is scanned and decoded.
PIECE_BYTES = 256 * KB
# For a part that has to be read at once, such as one Jaeger trace.
MAX_UNCUT_BYTES = 256 * MB
_MAX_NESTING = 200

_KEY = re.compile(rb'"(\w+)"\s*:\s*\Z')
_LISTS = {b"data", b"traces", b"batches", b"resourceSpans", b"resource_spans"}
_SCOPES = {b"scopeSpans", b"scope_spans", b"instrumentationLibrarySpans"}
_CLOSERS = bytes.maketrans(b"[{", b"]}")
_START = re.compile(rb"(?:\s|\x1e|%s)*" % codecs.BOM_UTF8)


class Document(NamedTuple):
    json: bytes
    line: int
    # False for what is left at the end of a file when its brackets do not close.
    whole: bool = True


def read_documents(path: str | os.PathLike[str], piece_bytes: int = PIECE_BYTES) -> Iterator[Document]:
    buffer, line, wanted = b"", 1, 0
    chunks = read_chunks(path, piece_bytes)
    while more := _at_least(chunks, wanted):
        buffer += more
        ends, still_open = _structure(buffer)
        done = 0
        for end in ends:
            yield _document(buffer[done:end], line)
            line += buffer.count(b"\n", done, end)
            done = end
        buffer, still_open = buffer[done:], [position - done for position in still_open]
        if not _opens_well(buffer) or len(still_open) > _MAX_NESTING:
            break
        if len(buffer) > piece_bytes and (cut := _cut(buffer, still_open)):
            piece, buffer = cut
            yield _document(piece, line)
            line += piece.count(b"\n")
        if len(buffer) > MAX_UNCUT_BYTES:
            raise InputError(
                f"{path}, line {line}: a single trace or resource of over {format_size(MAX_UNCUT_BYTES)} starts here"
            )
        # Doubling keeps the time linear while a part that cannot be cut is scanned again and again.
        wanted = len(buffer)
    if (rest := _document(buffer, line, whole=False)).json:
        yield rest


def _at_least(chunks: Iterator[str], size_bytes: int) -> bytes:
    data = bytearray()
    for chunk in chunks:
        data += chunk.encode()
        if len(data) >= size_bytes:
            break
    return bytes(data)


def _start(text: bytes) -> int:
    padding = _START.match(text)
    return padding.end() if padding else 0


def _opens_well(text: bytes) -> bool:
    start = _start(text)
    return text[start : start + 1] in b"[{"


def _document(text: bytes, line: int, whole: bool = True) -> Document:
    start = _start(text)
    return Document(text[start:], line + text.count(b"\n", 0, start), whole)


def _structure(buffer: bytes) -> tuple[list[int], list[int]]:
    """Where the whole documents end, and where the brackets are that the last one leaves open, outermost first."""
    if b"\\" in buffer:
        buffer = buffer.replace(b"\\\\", b"__").replace(b'\\"', b"__")
    data = np.frombuffer(buffer, np.uint8)
    # Setting this bit turns square brackets into curly ones.
    curly = data | 0x20
    marks = np.flatnonzero((curly == ord("{")) | (curly == ord("}")) | (data == ord('"')))
    found = curly[marks]
    is_quote = found == ord('"')
    is_bracket = ~(np.logical_xor.accumulate(is_quote) | is_quote)
    brackets, opens = marks[is_bracket], found[is_bracket] == ord("{")
    depth = np.cumsum(opens.view(np.int8) * 2 - 1, dtype=np.int32)
    never_closed = opens & (depth == np.minimum.accumulate(depth[::-1])[::-1])
    return (brackets[~opens & (depth <= 0)] + 1).tolist(), brackets[never_closed & (depth > 0)].tolist()


def _cut(buffer: bytes, still_open: list[int]) -> tuple[bytes, bytes] | None:
    """A whole document with all but the unfinished element of the innermost array that may be cut, and the rest."""
    level = _innermost_list(buffer, still_open)
    if level is None:
        return None
    outer, element = still_open[: level + 1], still_open[level + 1]
    closers = bytes(buffer[position] for position in reversed(outer)).translate(_CLOSERS)
    before = buffer[:element]
    kept = before.rstrip()
    # An object is opened again with the members that it had so far, since OTLP's spans need their `resource`.
    reopened = b"".join(
        b"[" if buffer[start] == ord("[") else buffer[start:stop].replace(b"\n", b" ")
        for start, stop in zip(outer, still_open[1:], strict=False)
    )
    return kept.removesuffix(b",") + before[len(kept) :] + closers, reopened + buffer[element:]


def _innermost_list(buffer: bytes, still_open: list[int]) -> int | None:
    """The deepest open array whose elements can be read without what follows it."""
    found, in_scope = None, False
    for level, position in enumerate(still_open[:-1]):
        if buffer[position] != ord("["):
            continue
        if level and buffer[still_open[level - 1]] == ord("{"):
            members = buffer[still_open[level - 1] : position]
            key = match[1] if (match := _KEY.search(members[-256:])) else b""
            if key in _SCOPES and b'"resource"' in members:
                in_scope = True
            elif key not in _LISTS and not (in_scope and key == b"spans"):
                break
        found = level
    return found
