"""Cut a stream of JSON into small documents, however it is laid out in lines.

A larger document is cut between the elements of an array. The brackets that are open there are closed, and opened
again before the rest, so each piece has the shape of the whole and the readers cannot tell the difference.
"""

import codecs
import os
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from robinhood._errors import InputError
from robinhood._textfile import read_chunks
from robinhood._units import KB, MB, format_size

# Small enough to stay in the processor's cache while it is scanned and decoded.
PIECE_BYTES = 256 * KB
# For a part that has to be read at once, such as one Jaeger trace.
MAX_UNCUT_BYTES = 256 * MB
# Decoded, a value takes up to 150 bytes, however short it is in the file.
MAX_UNCUT_VALUES = 8_000_000
_MAX_NESTING = 200
# Scanning takes some 30 bytes of memory for each bracket or quote.
_SCAN_BYTES = MB

_KEY = re.compile(rb'"(\w+)"\s*:\s*\Z')
_LISTS = {b"data", b"traces", b"batches", b"resourceSpans", b"resource_spans"}
_SCOPES = {b"scopeSpans", b"scope_spans", b"instrumentationLibrarySpans"}
_CLOSERS = bytes.maketrans(b"[{", b"]}")
_START = re.compile(rb"(?:[\s\x1e]++|%s)*+" % codecs.BOM_UTF8)


class Document(NamedTuple):
    json: bytes
    line: int
    # False for what is left at the end of a file when its brackets do not close.
    whole: bool = True
    # About how many JSON values were read since the document before.
    values: int = 0


class _Buffer:
    """The text that is not yet part of a document. Each byte is scanned once, as it is added."""

    def __init__(self) -> None:
        self.text = bytearray()
        # Where the brackets are that have not been closed, outermost first.
        self.still_open: list[int] = []
        self._in_string = self._escaped = False

    def add(self, data: bytes) -> list[bytes]:
        """Returns the documents that `data` completes."""
        ends = []
        for start in range(0, len(data), _SCAN_BYTES):
            block = data[start : start + _SCAN_BYTES]
            ends += self._scan(block, len(self.text))
            self.text += block
        if not ends:
            return []
        with memoryview(self.text) as view:
            documents = [bytes(view[start:end]) for start, end in pairwise([0, *ends])]
        del self.text[: ends[-1]]
        self.still_open = [position - ends[-1] for position in self.still_open]
        return documents

    def _scan(self, block: bytes, offset: int) -> list[int]:
        """Where documents end."""
        if self._escaped and block.startswith((b"\\", b'"')):
            block = b"_" + block[1:]
        if b"\\" in block:
            block = block.replace(b"\\\\", b"__").replace(b'\\"', b"__")
        self._escaped = block.endswith(b"\\")
        data = np.frombuffer(block, np.uint8)
        # Setting this bit turns square brackets into curly ones.
        curly = data | 0x20
        marks = np.flatnonzero((curly == ord("{")) | (curly == ord("}")) | (data == ord('"')))
        found = curly[marks]
        is_quote = found == ord('"')
        in_string = np.logical_xor.accumulate(is_quote) ^ self._in_string
        self._in_string = bool(in_string[-1]) if len(marks) else self._in_string
        is_bracket = ~(in_string | is_quote)
        brackets, opens = marks[is_bracket] + offset, found[is_bracket] == ord("{")
        if not len(brackets):
            return []
        depth = np.cumsum(opens.view(np.int8) * 2 - 1, dtype=np.int32) + len(self.still_open)
        lowest = np.minimum.accumulate(depth[::-1])[::-1]
        self.still_open[max(lowest[0], 0) :] = brackets[opens & (depth == lowest) & (depth > 0)].tolist()
        ends: list[int] = (brackets[~opens & (depth <= 0)] + 1).tolist()
        return ends


def read_documents(path: str | os.PathLike[str], piece_bytes: int = PIECE_BYTES) -> Iterator[Document]:
    buffer, line, cut_at_bytes = _Buffer(), 1, piece_bytes
    held_values = new_values = 0
    for chunk in read_chunks(path, piece_bytes):
        data = chunk.encode()
        values = _count_values(data)
        held_values, new_values = held_values + values, new_values + values
        if pieces := buffer.add(data):
            held_values, cut_at_bytes = values, piece_bytes
        stuck = len(buffer.still_open) > _MAX_NESTING
        if not stuck and (len(buffer.text) > min(cut_at_bytes, MAX_UNCUT_BYTES) or held_values > MAX_UNCUT_VALUES):
            stuck = not _opens_well(buffer.text)
            if not stuck and (cut := _cut(buffer.text, buffer.still_open)):
                buffer = _Buffer()
                pieces += [cut[0], *buffer.add(cut[1])]
                held_values = _count_values(cut[1])
                del cut
            # Doubling keeps the time linear while a part that cannot be cut is tried again and again.
            cut_at_bytes = max(piece_bytes, 2 * len(buffer.text))
        for piece in pieces:
            yield _document(piece, line, new_values)
            line, new_values = line + piece.count(b"\n"), 0
        if stuck:
            break
        if len(buffer.text) > MAX_UNCUT_BYTES or held_values > MAX_UNCUT_VALUES:
            size = format_size(MAX_UNCUT_BYTES) if held_values <= MAX_UNCUT_VALUES else f"{MAX_UNCUT_VALUES:,} values"
            what = "a single trace or resource" if buffer.still_open else "blank space"
            raise InputError(f"{path}, line {line}: {what} of over {size} starts here, which is the limit")
    if (rest := _document(bytes(buffer.text), line, new_values, whole=False)).json:
        yield rest


def _count_values(data: bytes) -> int:
    """Every value follows a comma or a bracket. Those inside strings count too, which is quicker."""
    array, count = np.frombuffer(data, np.uint8), 0
    for start in range(0, len(array), _SCAN_BYTES):
        block = array[start : start + _SCAN_BYTES]
        count += int(np.count_nonzero((block == ord(",")) | (block | 0x20 == ord("{"))))
    return count


def _start(text: bytes | bytearray) -> int:
    padding = _START.match(text)
    return padding.end() if padding else 0


def _opens_well(text: bytearray) -> bool:
    start = _start(text)
    return text[start : start + 1] in b"[{"


def _document(text: bytes, line: int, values: int, whole: bool = True) -> Document:
    start = _start(text)
    return Document(text[start:], line + text.count(b"\n", 0, start), whole, values)


def _cut(buffer: bytearray, still_open: list[int]) -> tuple[bytes, bytes] | None:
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
    return b"".join([kept.removesuffix(b","), before[len(kept) :], closers]), reopened + buffer[element:]


def _innermost_list(buffer: bytearray, still_open: list[int]) -> int | None:
    """The deepest open array whose elements can be read without what follows it."""
    found, in_scope = None, False
    for level, position in enumerate(still_open[:-1]):
        if buffer[position] != ord("["):
            continue
        if level and buffer[still_open[level - 1]] == ord("{"):
            members = buffer[still_open[level - 1] : position]
            key = bytes(match[1]) if (match := _KEY.search(members[-256:])) else b""
            if key in _SCOPES and b'"resource"' in members:
                in_scope = True
            elif key not in _LISTS and not (in_scope and key == b"spans"):
                break
        found = level
    return found
