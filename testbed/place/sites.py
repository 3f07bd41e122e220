"""Read the round trips between sites, and each site's traffic."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from robinhood._config.names import parse_name
from robinhood._errors import InputError, nearest
from robinhood._textfile import read_text
from testbed.arrays import Array
from testbed.place.sheets import Row, Sheet, is_empty, is_number

MAX_SITES = 200
MAX_ROUND_TRIP_MS = 60_000
MAX_PING_CHARS = 100_000

_PING = re.compile(r"[\d.]+/(\d+\.?\d*)/[\d.]+/[\d.]+\s*:\s*(.+)")
_TRAFFIC = re.compile(r"(read|write)s?\s*([/(\[].*|[ _]per[ _].*)?", re.IGNORECASE)
_KINDS = ("read", "write")
# Rows and columns that a spreadsheet computes from the others.
_SUMMARIES = {"total", "grand total", "sum", "average", "avg", "mean", "median", "min", "max"}


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


@dataclass
class Sites:
    """Sites go by their positions in `names`. A name may be written in any letter case."""

    source: Path
    names: list[str] = field(default_factory=list)
    # Each site's reads and writes, if any file gives them.
    traffic: dict[int, tuple[float, float]] | None = None
    notes: list[str] = field(default_factory=list)
    _numbers: dict[str, int] = field(default_factory=dict)
    _ms: dict[tuple[int, int], float] = field(default_factory=dict)

    def add(self, name: str) -> int:
        if _key(name) not in self._numbers:
            if len(self.names) == MAX_SITES:
                raise ValueError(f"over the limit of {MAX_SITES} sites")
            self.names.append(parse_name(" ".join(name.split())))
        return self._numbers.setdefault(_key(name), len(self._numbers))

    def find(self, name: str) -> int:
        if _key(name) not in self._numbers:
            raise ValueError(f"{self.source} has no site named {name!r:.140}; {nearest(name, self.names)}")
        return self._numbers[_key(name)]

    def measure(self, origin: int, target: int, ms: float) -> None:
        if ms > MAX_ROUND_TRIP_MS:
            raise ValueError(f"a round trip of {ms:,.0f} ms is over the limit of {MAX_ROUND_TRIP_MS:,}")
        if self._ms.setdefault((origin, target), ms) != ms:
            raise ValueError(f"a second round trip from {self.names[origin]} to {self.names[target]}")

    def round_trips(self, origins: Iterable[int], targets: Sequence[int]) -> Array:
        return np.array([[self._round_trip(origin, target) for target in targets] for origin in origins])

    def _round_trip(self, origin: int, target: int) -> float:
        """A triangle that was left empty, or filled with zeros, mirrors the other."""
        known = [self._ms[pair] for pair in ((origin, target), (target, origin)) if pair in self._ms]
        if not known and origin != target:
            raise InputError(
                f"{self.source}: there is no round trip between {self.names[origin]} and {self.names[target]};"
                " add it, or leave one of them out of --candidates or the traffic"
            )
        return next(filter(None, known), 0.0)


def read_sites(source: Path, traffic: Path | None = None) -> Sites:
    sites = Sites(source)
    if source.is_dir():
        _read_pings(source, sites)
    else:
        _read_matrix(Sheet(source), sites)
    if traffic is not None:
        sheet = Sheet(traffic)
        headers = (at for at, row in enumerate(sheet.rows) if _traffic_columns(row))
        if (header := next(headers, None)) is None:
            raise InputError(f"{traffic}: expected a table with the columns site, reads and writes")
        _read_traffic(sheet, sheet.rows[header], sheet.rows[header + 1 :], sites)
    return sites


def _read_pings(folder: Path, sites: Sites) -> None:
    files = sorted(file for file in folder.glob("[!.]*") if file.suffix.lower() == ".dat")
    for file in files:
        for number, line in enumerate(read_text(file, MAX_PING_CHARS).split("\n"), 1):
            try:
                if ping := _PING.fullmatch(line.strip()):
                    sites.measure(sites.add(file.stem), sites.add(ping[2]), float(ping[1]))
                elif line.strip() and not line.startswith("#"):
                    raise ValueError(f"expected min/avg/max/mdev:SITE, got {line!r:.60}")
            except ValueError as error:
                raise InputError(f"{file}, line {number}: {error}") from None
    if not sites.names:
        raise InputError(f"{folder}: this folder holds no SITE.dat files of ping results")


def _read_matrix(sheet: Sheet, sites: Sites) -> None:
    header, rows = _matrix_header(sheet)
    rows = [row for row in rows if _key(row.cells[0]) not in _SUMMARIES]
    traffic, row_names = _traffic_columns(header), {_key(row.cells[0]) for row in rows}
    numeric = {at for row in rows for at, cell in enumerate(row.cells) if is_number(cell)}
    skipped = {0, *traffic.values()} | {
        at
        for at, name in enumerate(header.cells)
        if _key(name) in _SUMMARIES or (at not in numeric and _key(name) not in row_names)
    }
    row, origins = header, set()
    try:
        targets = {at: sites.add(name) for at, name in enumerate(header.cells) if name and at not in skipped}
        for row in rows:
            for at in range(len(row.cells)):
                if at not in skipped and (ms := sheet.number(row, at)) is not None:
                    if at not in targets:
                        raise ValueError(f"{row.cells[at]!r} is in a column that has no site's name above it")
                    origins.add(origin := sites.add(row.cells[0]))
                    sites.measure(origin, targets[at], ms)
    except ValueError as error:
        raise sheet.error(row, str(error)) from None
    no_column, no_row = (
        origins - set(targets.values()),
        [s for s in targets.values() if _key(sites.names[s]) not in row_names],
    )
    if no_column and no_row:
        sites.notes.append(
            f"{sites.names[min(no_column)]} has only a row and {sites.names[no_row[0]]} only a column, so they count as"
            " two sites. If they are one, spell them alike."
        )
    if traffic:
        _read_traffic(sheet, header, rows, sites)


def _matrix_header(sheet: Sheet) -> tuple[Row, list[Row]]:
    """The header is the first row that names, above a column, a site that also has a row."""
    rows = [row for row in sheet.rows if any(row.cells[1:])]
    last_row_of = {_key(row.cells[0]): at for at, row in enumerate(rows) if row.cells[0]}
    for at, (line, cells) in enumerate(rows[:-1]):
        if cells[0] and all(is_number(cell) or is_empty(cell) for cell in cells):
            break
        unknown = [cell for cell in cells[1:] if last_row_of.get(_key(cell), 0) <= at]
        if len(unknown) < len(cells[1:]) and not (_key(cells[0]) in last_row_of and any(map(is_number, unknown))):
            # R writes no cell above the rows' names.
            lacks_corner = _key(cells[0]) == _key(rows[at + 1].cells[0]) and len(cells) < len(rows[-1].cells)
            return Row(line, [""] * lacks_corner + cells), rows[at + 1 :]
    raise InputError(
        f"{sheet.path}: expected a matrix of round trips in ms, with the same sites' names along its first row and"
        " down its first column, or a folder of ping results"
    )


def _traffic_columns(header: Row) -> dict[str, int]:
    return {match[1].lower(): at for at, cell in enumerate(header.cells) if (match := _TRAFFIC.fullmatch(cell))}


def _read_traffic(sheet: Sheet, header: Row, rows: Iterable[Row], sites: Sites) -> None:
    columns = _traffic_columns(header)
    for kind in set(_KINDS) - columns.keys():
        raise sheet.error(header, f"there is no column of {kind}s; add one, with zeros if there are none")
    others = [at for at in range(len(header.cells)) if at not in columns.values()]
    if not others:
        raise sheet.error(header, "there is no column of sites")
    names = next((at for at in others if _key(header.cells[at]) in ("site", "region")), others[0])
    sites.traffic = {}
    for row in rows:
        name = row.cells[names] if names < len(row.cells) else ""
        try:
            reads, writes = (sheet.number(row, columns[kind]) or 0.0 for kind in _KINDS)
            if not (reads or writes) or _key(name) in _SUMMARIES:
                continue
            if any(row.cells[len(header.cells) :]):
                raise ValueError("this row has more cells than the header; put numbers with commas in quotes")
            if (site := sites.find(name)) in sites.traffic:
                raise ValueError(f"{name} has a second row")
        except ValueError as error:
            raise sheet.error(row, str(error)) from None
        sites.traffic[site] = reads, writes
    if not sites.traffic:
        raise InputError(f"{sheet.path}: no site has any reads or writes")
