"""A result in words and rows, which the terminal, the HTML report and the docs all show alike."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from robinhood._units import format_size
from testbed.results import Result, Run

# A difference smaller than this is within what two runs of one policy differ by.
_CLEAR_RATIO = 1.2


class Column(NamedTuple):
    title: str
    value: Callable[[Run], float | None]
    show: Callable[[float], str]
    lower_is_better: bool = True

    def cell(self, run: Run) -> str:
        value = self.value(run)
        return "-" if value is None else self.show(value)

    def is_best(self, run: Run, runs: Sequence[Run]) -> bool:
        values = [value for other in runs if (value := self.value(other)) is not None]
        return self.lower_is_better and len(set(values)) > 1 and self.value(run) == min(values)


def format_ms(latency_ms: float) -> str:
    return f"{latency_ms:,.0f} ms" if latency_ms >= 100 else f"{latency_ms:.1f} ms"


_COLUMNS = (
    Column("SLO violations", lambda run: run.slo_violation_pct, "{:.1f}%".format),
    Column("Spike P90", lambda run: run.spike_p90_ms, format_ms),
    Column("Spike P99", lambda run: run.spike_p99_ms, format_ms),
    Column("Worst P99", lambda run: run.max_p99_ms, format_ms),
    Column("Median P99", lambda run: run.median_p99_ms, format_ms),
    Column("Memory moved", lambda run: run.moved_bytes, format_size, lower_is_better=False),
)


def columns(result: Result) -> list[Column]:
    return [column for column in _COLUMNS if any(column.value(run) is not None for run in result.runs)]


def verdict(result: Result) -> str | None:
    """The best valid run against the first one, which is the baseline."""
    spiked = any(run.spike_p99_ms for run in result.runs)
    measured = {
        label: p99_ms
        for label, run in zip(result.labels, result.runs, strict=True)
        if not run.invalid and (p99_ms := run.spike_p99_ms if spiked else run.p99_ms)
    }
    if len(measured) < 2:
        return None
    best, worst = min(measured, key=measured.__getitem__), max(measured, key=measured.__getitem__)
    first = next(iter(measured))
    baseline = worst if measured[first] < _CLEAR_RATIO * measured[best] else first
    ratio = measured[baseline] / measured[best]
    subject = "During the spikes, P99" if spiked else "P99"
    if ratio < _CLEAR_RATIO:
        return f"{subject} was much the same in every run: {format_ms(measured[best])} to {format_ms(measured[worst])}."
    return (
        f"{subject} was {format_ms(measured[best])} under {best} and {format_ms(measured[baseline])} under {baseline}: "
        f"{ratio:.1f} times lower."
    )


def problems(result: Result) -> list[str]:
    found = []
    for label, run in zip(result.labels, result.runs, strict=True):
        found += [f"The run of {label} is invalid: {reason}." for reason in run.invalid]
        if run.failed_requests:
            found.append(f"Under {label}, {run.failed_requests:,} requests failed.")
        if run.wrong_values:
            found.append(f"Under {label}, {run.wrong_values:,} values did not match their keys.")
    return found


def markdown_table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    rule = ["---", *["---:"] * (len(head) - 1)]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in (head, rule, *rows))
