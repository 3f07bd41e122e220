"""`robinhood status` for people."""

from rich import box
from rich.console import Console
from rich.table import Table

from robinhood._units import format_size
from robinhood._wire.status import BackendStatus, Status

_PIPED_COLUMNS = 240


def print_status(status: Status) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = _PIPED_COLUMNS
    observing = status.mode == "observe"
    console.print(
        f"{status.app}: {format_size(status.memory_bytes)} of {status.store}, policy {status.policy}"
        f"{', observing only' if observing else ''} (process {status.pid})"
    )
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    table.add_column("Backend", overflow="fold")
    for heading in ("Limit", *(["Would be"] if observing else []), "Used", "Hit ratio", "RBC share"):
        table.add_column(heading, justify="right")
    table.add_column("")
    for name, backend in status.backends.items():
        sizes = ["-"] * (3 if observing else 2)
        if backend.partition is not None:
            target = [status.partitions[backend.partition].target_bytes] if observing else []
            sizes = [format_size(size) for size in (backend.limit_bytes, *target, backend.used_bytes)]
        hit_ratio = "-" if backend.hit_ratio is None else f"{backend.hit_ratio:.1%}"
        table.add_row(name, *sizes, hit_ratio, f"{backend.rbc_share:.0%}", _notes(name, backend))
    console.print(table)
    for line in _summary(status):
        console.print(line)


def _notes(name: str, backend: BackendStatus) -> str:
    notes = {
        "no partition": backend.partition is None,
        f"in partition {backend.partition}": backend.partition not in (None, name),
        "memory does not help": backend.futile,
        "serving stale": backend.stale_if_slow is not None,
        f"{backend.errors:,} cache errors": backend.errors > 0,
    }
    return "; ".join(note for note, applies in notes.items() if applies)


def _summary(status: Status) -> list[str]:
    lines = [f"Partition {name}: {p.problem}" for name, p in status.partitions.items() if p.problem]
    lines += [
        f"{name} is slow, so its expired entries are served: {serving.served_per_s:,.1f} a second, on average "
        f"{serving.past_ttl_s:,.1f} s past their TTL. {serving.reload_share:.1%} of those reads reload them."
        for name, backend in status.backends.items()
        if (serving := backend.stale_if_slow)
    ]
    if status.window_requests:
        slo = "" if status.slo_ms is None else f" (SLO {status.slo_ms:g} ms)"
        where = "the fleet" if status.counts_from == "rbc-server" else "this app server"
        lines.append(f"P99 {status.p99_ms:.1f} ms{slo} over {status.window_requests:,} requests on {where}.")
    elif not status.requests:
        lines.append("No request has been reported yet. Requests are marked by the middleware, or `cache.request()`.")
    if status.dropped_reports:
        lines.append(f"Workers dropped the reports of {status.dropped_reports:,} requests.")
    return [*lines, f"Last decision: {status.reason}."]
