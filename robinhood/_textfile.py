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

MAX_LINE_CHARS = 16 * 2**20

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
    with _open(path) as stream:
        for number, line in enumerate(iter(lambda: stream.readline(max_chars + 1), ""), 1):
            if len(line) > max_chars:
                raise InputError(f"{path}, line {number}: longer than the limit of {max_chars:,} characters")
            _check_decoded(path, line, number)
            # Files joined with `cat` carry a byte-order mark in the middle.
            if stripped := line.lstrip("\ufeff").strip():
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
    try:
        with ExitStack() as stack:
            raw = stack.enter_context(open(path, "rb"))
            head = raw.peek(8)
            for magic, kind in _UNSUPPORTED.items():
                if head.startswith(magic):
                    raise InputError(f"{path}: {kind} files are not read; unpack it, or use gzip, xz or bzip2")
            for magic, decompress in _DECOMPRESSORS.items():
                if head.startswith(magic):
                    raw = stack.enter_context(decompress(raw))
            yield stack.enter_context(io.TextIOWrapper(raw, _encoding(raw.peek(4)), errors="surrogateescape"))
    except (EOFError, lzma.LZMAError, zlib.error, UnicodeError) as error:
        raise InputError(f"{path}: the file is damaged or cut short ({error})") from error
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
