"""Read trace files into a table. Each JSON document's format is told by its keys, so files and formats can be mixed."""

import os
import re
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple, cast

import msgspec
from msgspec import Raw

from robinhood._errors import InputError
from robinhood._textfile import MAX_LINE_CHARS
from robinhood._wire.recording import is_recording, parse_recording
from robinhood._wire.reports import Counts
from testbed.analyze.readers import jaeger, otlp, recordings, zipkin
from testbed.analyze.readers.documents import Document, read_documents
from testbed.analyze.spans import MAX_SPANS, SpanTable

# So many JSON values are read, and so many more for each complete span. A span has some tens of them.
MAX_SPARE_VALUES, VALUES_PER_SPAN = 20_000_000, 2000
# Each list or envelope around the spans is another pass over them.
_MAX_WRAPPERS = 8

_FORMATS = "Jaeger, Zipkin v2 or OTLP JSON, or a file of `robinhood record`"
# Keys under which Jaeger's and Tempo's APIs put their answers.
_ENVELOPES = ("data", "result", "trace", "traces")
_RESOURCE_LISTS = ("resourceSpans", "batches")
# A collector's file exporter writes these between the spans when it serves several pipelines.
_OTHER_SIGNALS = {
    key: signal
    for signal in ("metrics", "logs", "profiles")
    for key in (f"resource{signal.title()}", f"resource_{signal}")
}
_BYTE = re.compile(r" \(byte (\d+)\)")

_Object = dict[str, Raw]


class Traces(NamedTuple):
    table: SpanTable
    # Over every request, when the files are recordings, whose traces are only a sample.
    recorded: Counts | None


def read_traces(paths: Iterable[Path], on_progress: Callable[[int, int], None] = lambda file, spans: None) -> Traces:
    """Read files, and all the files in folders. `on_progress` gets the position in `paths` and the spans so far."""
    table = SpanTable()
    reader = _Reader(table)
    for position, path in enumerate(paths):
        for file in _files(path):
            before = len(table)
            try:
                reader.read(file, _watched(file, table, partial(on_progress, position)))
            except MemoryError:
                raise InputError(f"{file}: there is not enough memory to read it; analyse a shorter period") from None
            except OverflowError:
                raise InputError(f"{file}: a time is out of range; is it in the format's unit?") from None
            if len(table) == before:
                table.note(f"{file} holds no spans.")
    counts = reader.recordings.counts()
    return Traces(table, counts if counts.blocking and reader.recordings.spans == len(table) else None)


def _files(path: Path) -> list[Path]:
    if not os.path.isdir(path):
        return [path]
    files = sorted(file for file in path.rglob("[!.]*") if ".json" in file.name.lower() and file.is_file())
    if not files:
        raise InputError(f"{path}: this folder holds no .json or .jsonl files")
    return files


def _watched(path: Path, table: SpanTable, on_progress: Callable[[int], None]) -> Iterator[Document]:
    for document in read_documents(path):
        yield document
        if len(table) > MAX_SPANS:
            raise InputError(f"{path}: over the limit of {MAX_SPANS:,} spans; analyse a shorter period")
        on_progress(len(table))


class _Reader:
    def __init__(self, table: SpanTable) -> None:
        self._table, self._values = table, 0
        self._jaeger = jaeger.Reader(table)
        self.recordings = recordings.Reader(table)

    def read(self, path: Path, documents: Iterator[Document]) -> None:
        first = next(documents, None)
        if first is None:
            return
        documents = chain([first], documents)
        if len(first.json) <= MAX_LINE_CHARS and is_recording(first.json.decode()):
            self.recordings.read(*parse_recording(path, (_as_line(path, each) for each in documents)))
            return
        in_lines = b"\n" not in first.json
        for document in documents:
            self._document(path, document, may_be_cut=in_lines and document.line > first.line)
            self._values += document.values
            if self._values > MAX_SPARE_VALUES + VALUES_PER_SPAN * self._table.complete:
                problem = f"over the limit of {MAX_SPARE_VALUES:,} JSON values that belong to no span"
                raise InputError(f"{path}, line {document.line}: {problem}")

    def _document(self, path: Path, document: Document, may_be_cut: bool) -> None:
        json, line = document.json, document.line
        if not json.startswith((b"{", b"[")):
            found = json[:30].decode(errors="replace")
            raise InputError(f"{path}, line {line}: expected {_FORMATS}, but found {found!r}")
        if may_be_cut and not document.whole and b"\n" not in json.rstrip():
            # As in a file of lines that a collector is still writing.
            self._table.note(f"{path}, line {line}: the last line is cut short, and its spans are not counted.")
            return
        try:
            self._value(json, 0)
        except msgspec.DecodeError as error:
            if position := _BYTE.search(str(error)):
                line += json.count(b"\n", 0, int(position[1]))
            problem = "the file is cut short" if "truncated" in str(error) else _BYTE.sub("", str(error))
            raise InputError(f"{path}, line {line}: {problem}") from None
        except (RecursionError, OverflowError):
            raise InputError(f"{path}, line {line}: the JSON is nested too deeply, or a number is too large") from None
        except InputError as error:
            raise InputError(f"{path}, line {line}: {error}") from None

    def _value(self, json: bytes | Raw, depth: int) -> None:
        if depth > _MAX_WRAPPERS:
            raise InputError(f"the JSON is nested too deeply: the limit is {_MAX_WRAPPERS} levels around the spans")
        self._table.count_empty()
        outline = _outline(json)
        if isinstance(outline, dict):
            self._object(outline, json, depth)
        elif outline and isinstance(first := _outline(outline[0]), dict) and _is_zipkin(first):
            zipkin.read(_decode(json, list[zipkin.Span]), self._table)
        else:
            for item in outline or ():
                self._value(item, depth + 1)

    def _object(self, members: _Object, json: bytes | Raw, depth: int) -> None:
        if "resource_spans" in members:
            self._value(otlp.camel_cased(bytes(json)), depth + 1)
        elif lists := [members[key] for key in _RESOURCE_LISTS if key in members]:
            for resources in lists:
                otlp.read(_decode(resources, list[otlp.ResourceSpans] | None) or (), self._table)
        elif "spans" in members and ("processes" in members or "traceID" in members):
            self._jaeger.read(_decode(json, jaeger.Trace))
        elif "spanID" in members and "process" in members:
            self._jaeger.read(jaeger.Trace(spans=[_decode(json, jaeger.Span)]))
        elif _is_zipkin(members):
            zipkin.read([_decode(json, zipkin.Span)], self._table)
        elif signal := next((_OTHER_SIGNALS[key] for key in members if key in _OTHER_SIGNALS), None):
            self._table.note(f"The input also holds OTLP {signal}, which were skipped.")
        elif members:
            self._envelope(members, depth)

    def _envelope(self, members: _Object, depth: int) -> None:
        inside = [members[key] for key in _ENVELOPES if key in members]
        if not inside:
            hint = "; `robinhood plan` reads request traces" if "d" in members else ""
            raise InputError(f"expected {_FORMATS}, but found an object with the keys {list(members)!r:.120}{hint}")
        if "errors" in members and (errors := _decode(members["errors"], object)):
            self._table.note(f"Jaeger's answer reports errors: {errors!r:.200}")
        for value in inside:
            self._value(value, depth + 1)


def _as_line(path: Path, document: Document) -> tuple[int, str]:
    if len(document.json) > MAX_LINE_CHARS:
        raise InputError(f"{path}, line {document.line}: longer than the limit of {MAX_LINE_CHARS:,} characters")
    return document.line, document.json.decode()


def _is_zipkin(members: _Object) -> bool:
    if "binaryAnnotations" in members:
        raise InputError("these are Zipkin v1 spans; export them from /api/v2/traces")
    return "traceId" in members and "id" in members


def _outline(json: bytes | Raw) -> _Object | list[Raw] | None:
    return cast(_Object | list[Raw] | None, _OUTLINE.decode(json))


def _decode(json: bytes | Raw, shape: Any) -> Any:
    return _decoder(shape).decode(json)


@cache
def _decoder(shape: Any) -> msgspec.json.Decoder[Any]:
    # Not strict, because times come as numbers or as strings.
    return msgspec.json.Decoder(shape, strict=False)


_OUTLINE = _decoder(_Object | list[Raw] | None)
