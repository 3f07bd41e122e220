"""A result in words and rows, which the terminal, the HTML report and the docs all show alike."""

from collections.abc import Callable, Iterable, Sequence
from statistics import fmean
from typing import NamedTuple

from robinhood._units import format_size
from testbed.results import Result, Run

# A difference smaller than this is within what two runs of one policy differ by.
_CLEAR_RATIO = 1.2


class Column(NamedTuple):
    """One figure of a run. Over a group of repeats it shows their mean and their range."""

    title: str
    value: Callable[[Run], float | None]
    show: Callable[[float], str]
    lower_is_better: bool = False

    def mean(self, runs: Sequence[Run]) -> float | None:
        values = self._values(runs)
        return fmean(values) if values else None

    def cell(self, runs: Sequence[Run]) -> str:
        mean = self.mean(runs)
        return "-" if mean is None else self.show(mean)

    def spread(self, runs: Sequence[Run]) -> str:
        ends = [self.show(end(values)) for end in (min, max) if (values := self._values(runs))]
        return " to ".join(ends) if len(set(ends)) > 1 else ""

    def is_best(self, runs: Sequence[Run], result: Result) -> bool:
        means = {mean for group in result.groups.values() if (mean := self.mean(group)) is not None}
        return self.lower_is_better and len(means) > 1 and self.mean(runs) == min(means)

    def _values(self, runs: Sequence[Run]) -> list[float]:
        return [value for run in runs if (value := self.value(run)) is not None]


def format_ms(latency_ms: float) -> str:
    return f"{latency_ms:,.0f} ms" if latency_ms >= 100 else f"{latency_ms:.1f} ms"


SPIKE_P99 = Column("Spike P99", lambda run: run.spike_p99_ms, format_ms, lower_is_better=True)
P99 = Column("P99 of all requests", lambda run: run.p99_ms, format_ms)
_COLUMNS = (
    Column("SLO violations", lambda run: run.slo_violation_pct, "{:.1f}%".format, lower_is_better=True),
    Column("Spike P90", lambda run: run.spike_p90_ms, format_ms, lower_is_better=True),
    SPIKE_P99,
    Column("Worst P99", lambda run: run.max_p99_ms, format_ms, lower_is_better=True),
    Column("Median P99", lambda run: run.median_p99_ms, format_ms, lower_is_better=True),
    Column("Memory moved", lambda run: run.moved_bytes, format_size),
)


def columns(result: Result) -> list[Column]:
    return [column for column in _COLUMNS if column.mean(result.runs) is not None]


def repeats(result: Result) -> str:
    """What to say about a table of means, if it is one."""
    counts = sorted({len(runs) for runs in result.groups.values()})
    return f"Means of {' or '.join(map(str, counts))} runs, with their range." if counts[-1] > 1 else ""


def verdict(result: Result) -> str | None:
    """The best of the valid runs against the first, which is the baseline, or the worst if the first is as good."""
    spiked = bool(SPIKE_P99.mean(result.runs))
    measured = {
        label: p99_ms
        for label, runs in result.groups.items()
        if not any(run.invalid for run in runs) and (p99_ms := (SPIKE_P99 if spiked else P99).mean(runs))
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
    for run in result.runs:
        label = run.label
        found += [f"The run of {label} is invalid: {reason}." for reason in run.invalid]
        if run.failed_requests:
            found.append(f"Under {label}, {run.failed_requests:,} requests failed.")
        if run.wrong_values:
            found.append(f"Under {label}, {run.wrong_values:,} values did not match their keys.")
    return found


def markdown_table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    rule = ["---", *["---:"] * (len(head) - 1)]
    return "\n".join("| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in (head, rule, *rows))
