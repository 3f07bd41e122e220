"""Names of discovered backends: `kind:dependency`, or `kind:dependency/table`. Their number is bounded."""

import re

# For each kind, in each process. Further tables go by their dependency, and further dependencies by "other".
MAX_DEPENDENCIES, MAX_TABLES = 32, 128

_MAX_PART_CHARS, _MAX_TABLE_CHARS = 48, 70
_unreadable = re.compile(r"[^\w.:\[\]$#+-]", re.ASCII)

_known: dict[tuple[str, str, str | None], str] = {}
_dependencies: dict[str, set[str]] = {}
_tables: dict[str, set[str]] = {}


def backend_name(kind: str, dependency: str, table: str | None = None) -> str:
    if (name := _known.get((kind, dependency, table))) is not None:
        return name
    name = f"{kind}:{_readable(dependency)}"
    if not _admit(name, _dependencies.setdefault(kind, set()), MAX_DEPENDENCIES):
        return f"{kind}:other"
    if table is not None:
        if not _admit(
            longer := f"{name}/{_readable(table, _MAX_TABLE_CHARS)}", _tables.setdefault(kind, set()), MAX_TABLES
        ):
            return name
        name = longer
    if len(_known) < 16 * MAX_TABLES:
        _known[kind, dependency, table] = name
    return name


def server_name(kind: str, host: str | None, port: int | None, usual_ports: tuple[int, ...]) -> str:
    host = (host or "other").lower()
    if port is None or port in usual_ports:
        return backend_name(kind, host)
    return backend_name(kind, f"[{host}]:{port}" if ":" in host else f"{host}:{port}")


def _readable(text: str, most_chars: int = _MAX_PART_CHARS) -> str:
    return _unreadable.sub("_", text[:most_chars])


def _admit(name: str, admitted: set[str], most: int) -> bool:
    if len(admitted) < most:
        admitted.add(name)
    return name in admitted
