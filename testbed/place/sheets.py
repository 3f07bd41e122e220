"""CSV files as spreadsheets save them, in any country."""

import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

from robinhood._errors import InputError
from robinhood._textfile import read_text

MAX_CHARS = 2_000_000

_EMPTY = {"", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "x", "na", "n/a", "#n/a", "nan", "null", "none"}
_EXCEL_HINT = re.compile(r'\A"?sep=(.)"?.*$', re.IGNORECASE | re.MULTILINE)
# Spaces and apostrophes only ever separate thousands.
_PADDING = re.compile(r"[\s'\N{RIGHT SINGLE QUOTATION MARK}]")
# A number, by its decimal mark.
_NUMBERS = {
    mark: re.compile(rf"\+?(?=\D?\d)(\d*|[1-9]\d{{0,2}}([{other}]\d{{3}})+)([{mark}]\d*)?(e[+-]?\d\d?)?", re.ASCII)
    for mark, other in (".,", ",.")
}


class Row(NamedTuple):
    line: int
    cells: list[str]


class Sheet:
    """The rows that have two cells or more, which leaves out titles and notes. Empty columns are left out too."""

    def __init__(self, path: Path) -> None:
        self.path = path
        text = read_text(path, MAX_CHARS)
        hint = _EXCEL_HINT.match(text)
        text = text[hint.end() :] if hint else text
        self._delimiter = hint[1] if hint else _delimiter(text)
        reader = csv.reader(io.StringIO(text), delimiter=self._delimiter, skipinitialspace=True)
        try:
            rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader if len(cells) > 1]
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}") from None
        rows = [row for row in rows if any(row.cells) and not row.cells[0].startswith("#")]
        used = {column for row in rows for column, cell in enumerate(row.cells) if cell}
        self.rows = [Row(line, [cell for at, cell in enumerate(cells) if at in used]) for line, cells in rows]
        readings = (_readings(cell) for cell in {cell for row in self.rows for cell in row.cells})
        self._decimal_marks = {mark for reading in readings if len(reading) == 1 for mark in reading}

    def error(self, row: Row, problem: str) -> InputError:
        return InputError(f"{self.path}, line {row.line}: {problem}")

    def number(self, row: Row, column: int) -> float | None:
        """A cell's value, or None if it is empty. The other cells tell whether 1,234 is over a thousand."""
        cell = row.cells[column] if column < len(row.cells) else ""
        if is_empty(cell):
            return None
        readings = _readings(cell)
        if not readings:
            raise ValueError(f"expected a number of zero or more, got {cell!r:.60}")
        if len(values := set(readings.values())) == 1:
            return values.pop()
        if len(self._decimal_marks) == 1:
            return readings[next(iter(self._decimal_marks))]
        if not self._decimal_marks and self._delimiter == ",":
            return readings["."]
        raise ValueError(
            f"{cell!r} could be {min(values):g} or {max(values):.0f}; save the numbers with no thousands separator,"
            " and with more or fewer than three decimals"
        )


def is_empty(cell: str) -> bool:
    return cell.lower() in _EMPTY


def is_number(cell: str) -> bool:
    return bool(_readings(cell))


def _delimiter(text: str) -> str:
    """Commas come last, since they may be decimal marks. A title may hold any of them, so most lines must agree."""
    lines = [line for line in re.sub(r'"[^"]*"', "", text).splitlines() if line.strip()]
    counts = {mark: sum(mark in line for line in lines) for mark in "\t;|,"}
    return next(mark for mark, count in counts.items() if 2 * count > max(counts.values()) or mark == ",")


def _readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark with which it is a number."""
    text = _PADDING.sub("", cell.lower()).removesuffix("ms")
    scale, text = (0.01, text[:-1]) if text.endswith("%") else (1.0, text)
    return {
        mark: scale * float(text.replace("." if mark == "," else ",", "").replace(",", "."))
        for mark, number in _NUMBERS.items()
        if len(text) < 40 and number.fullmatch(text)
    }
