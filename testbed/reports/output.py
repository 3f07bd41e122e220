"""Where a command's files go, and how it ends."""

import itertools
import re
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import msgspec

from robinhood._errors import InputError
from testbed.reports.terminal import console, print_result
from testbed.results import Result, save_result

REPORT_FILE = "report.html"


@contextmanager
def output_folder(asked: Path | None, name: str) -> Iterator[Path]:
    """An empty, writable folder: `asked`, or a new one under results/. Enter it before the work, to fail early.

    A folder that was made here and is still empty at the end is removed again.
    """
    existed = asked is not None and asked.exists()
    try:
        folder = _new_folder(name) if asked is None else asked
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise InputError(f"{folder}: already holds files; give --out a new or empty folder")
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        reason = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"{asked or 'results'}: cannot write there ({reason}); give --out another folder") from None
    try:
        yield folder
    finally:
        if not existed:
            with suppress(OSError):
                folder.rmdir()


def publish(result: Result, folder: Path, as_json: bool) -> None:
    """Save the result and its report, and print the table or the JSON."""
    from testbed.reports.document import render  # Matplotlib takes a second to load.

    save_result(result, folder)
    if not as_json:
        print_result(result)
    _finish(result.summary(), render([result]), folder, as_json)


def publish_document(document: object, html: str, json_file: Path, as_json: bool) -> None:
    """As `publish`, for findings of another shape. The caller has printed its own tables."""
    json_file.write_bytes(_json(document))
    _finish(msgspec.to_builtins(document), html, json_file.parent, as_json)


def print_json(document: object) -> None:
    sys.stdout.flush()
    sys.stdout.buffer.write(_json(document))
    sys.stdout.flush()


def _finish(summary: dict[str, object], html: str, folder: Path, as_json: bool) -> None:
    report = folder / REPORT_FILE
    report.write_text(html, encoding="utf-8")
    if as_json:
        print_json(summary | {"report": str(report)})
    console(stderr=as_json).print(f"Report: {report}", soft_wrap=True)


def _json(document: object) -> bytes:
    """NaN and infinity come out as null."""
    return msgspec.json.format(msgspec.json.encode(document)) + b"\n"


def _new_folder(name: str) -> Path:
    stem = f"{re.sub(r'[^A-Za-z0-9_-]', '_', name)[:64]}-{time.strftime('%Y%m%d-%H%M%S')}"
    Path("results").mkdir(exist_ok=True)
    attempts = itertools.count(2)
    folder = Path("results", stem)
    while True:
        try:
            folder.mkdir()
        except FileExistsError:
            folder = Path("results", f"{stem}-{next(attempts)}")
        else:
            return folder
