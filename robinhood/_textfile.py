"""The one place where users' files become text, however they were saved or compressed."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TextIO

from robinhood._errors import InputError
from robinhood._units import format_size

MAX_LINE_CHARS = 16 * 2**20
# In a file of lines, how far blank lines and padding may outweigh the rest.
MAX_BLANK_CHARS = 4_000_000
# A compressed file may unpack to this size, or to this many times its own. Real ones shrink some tens of times.
FREE_UNPACKED_BYTES, MAX_EXPANSION = 256 * 2**20, 200

_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open, b"BZh": bz2.open}
_UNSUPPORTED = {b"PK\x03\x04": "zip", b"\x28\xb5\x2f\xfd": "Zstandard"}
# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNDECODED = re.compile("[\udc80-\udcff]")


class _Counted(io.RawIOBase):
    """Counts what is read from a stream, since a pipe has no position."""

    def __init__(self, stream: io.BufferedIOBase) -> None:
        self._stream, self.read_bytes = stream, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = self._stream.readinto1(buffer)
        self.read_bytes += count
        return count


class _Unpacked(_Counted):
    def __init__(self, stream: io.BufferedIOBase, packed: _Counted, path: str | os.PathLike[str]) -> None:
        super().__init__(stream)
        self._packed, self._path = packed, path

    def readinto(self, buffer: Any) -> int:
        if self.read_bytes > max(FREE_UNPACKED_BYTES, MAX_EXPANSION * self._packed.read_bytes):
            raise InputError(
                f"{self._path}: unpacks to over {format_size(FREE_UNPACKED_BYTES)} and over {MAX_EXPANSION} times its"
                " size, which is the limit; if that is what you expect, unpack it first"
            )
        return super().readinto(buffer)


def read_text(path: str | os.PathLike[str], max_chars: int) -> str:
    """The whole of a file, with every line ending as a line feed."""
    with _open(path) as stream:
        text = stream.read(max_chars + 1)
    if len(text) > max_chars:
        raise InputError(f"{path}: longer than the limit of {max_chars:,} characters")
    _check_decoded(path, text, 1)
    return text


def read_lines(path: str | os.PathLike[str], max_chars: int = MAX_LINE_CHARS) -> Iterator[tuple[int, str]]:
    """Stream the lines that are not blank, stripped, each with its number in the file."""
    blank_chars = 0
    with _open(path) as stream:
        for number, line in enumerate(iter(lambda: stream.readline(max_chars + 1), ""), 1):
            if len(line) > max_chars:
                raise InputError(f"{path}, line {number}: longer than the limit of {max_chars:,} characters")
            _check_decoded(path, line, number)
            # Files joined with `cat` carry a byte-order mark in the middle.
            stripped = line.lstrip("\ufeff").strip()
            blank_chars += len(line) - 2 * len(stripped)
            if blank_chars > MAX_BLANK_CHARS:
                raise InputError(
                    f"{path}, line {number}: blank lines and spaces outweigh the rest by more than the limit of"
                    f" {MAX_BLANK_CHARS:,} characters"
                )
            if stripped:
                yield number, stripped


def read_chunks(path: str | os.PathLike[str], chars: int) -> Iterator[str]:
    """Stream a file in pieces of `chars` characters, however long its lines are."""
    line = 1
    with _open(path) as stream:
        while chunk := stream.read(chars):
            _check_decoded(path, chunk, line)
            line += chunk.count("\n")
            yield chunk


@contextmanager
def _open(path: str | os.PathLike[str]) -> Iterator[TextIO]:
    if "\0" in os.fspath(path):
        raise InputError(f"{os.fspath(path)!r}: a file's name cannot hold a NUL character")
    try:
        with ExitStack() as stack:
            raw = stack.enter_context(open(path, "rb"))
            head = raw.peek(8)
            for magic, kind in _UNSUPPORTED.items():
                if head.startswith(magic):
                    raise InputError(f"{path}: {kind} files are not read; unpack it, or use gzip, xz or bzip2")
            for magic, decompress in _DECOMPRESSORS.items():
                if head.startswith(magic):
                    packed = _Counted(raw)
                    raw = io.BufferedReader(_Unpacked(stack.enter_context(decompress(packed)), packed, path))
            yield stack.enter_context(io.TextIOWrapper(raw, _encoding(raw.peek(4)), errors="surrogateescape"))
    except (EOFError, lzma.LZMAError, zlib.error, UnicodeError) as error:
        raise InputError(f"{path}: the file is damaged or cut short ({error})") from error
    except MemoryError:
        raise InputError(f"{path}: there is not enough memory to read it") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from error


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # Every format that we read starts with an ASCII character, so a zero byte gives unmarked UTF-16 away.
    if head[:1] == b"\0":
        return "utf-16-be"
    return "utf-16-le" if head[1:2] == b"\0" else "utf-8-sig"


def _check_decoded(path: str | os.PathLike[str], text: str, first_line: int) -> None:
    if not text.isascii() and (bad := _UNDECODED.search(text)):
        line = first_line + text.count("\n", 0, bad.start())
        raise InputError(f"{path}, line {line}: byte {ord(bad[0]) - 0xDC00:#x} is not UTF-8; save the file as UTF-8")
