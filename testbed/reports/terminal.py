"""Tables on stdout and progress on stderr. Users' text is never read as Rich markup."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn
from rich.table import Table
from rich.text import Text

from testbed.reports import scores
from testbed.results import Result

# A log or a pipe gets a line this often, in place of a bar.
_LOG_EVERY_S = 5.0
# A log or a pipe has no edge to wrap at.
_UNWRAPPED_COLUMNS = 200


def console(stderr: bool = False) -> Console:
    terminal = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not terminal.is_terminal:
        terminal.width = _UNWRAPPED_COLUMNS
    return terminal


def say(message: str) -> None:
    """A line of progress."""
    console(stderr=True).print(message, soft_wrap=True)


def print_table(head: Sequence[str], rows: Iterable[Sequence[str | Text]]) -> None:
    """The first column names the row; the others are figures, set to the right."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index, title in enumerate(head):
        table.add_column(Text(title), justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(cell) if isinstance(cell, str) else cell for cell in row))
    console().print(table)


def print_result(result: Result) -> None:
    columns = scores.columns(result)
    rows: list[list[str | Text]] = []
    for label, runs in result.groups.items():
        rows.append([label, *(Text(c.cell(runs), "bold green" if c.is_best(runs, result) else "") for c in columns)])
        if len(runs) > 1:
            rows.append(["", *(Text(column.spread(runs), "dim") for column in columns)])
    print_table([result.scenario, *(column.title for column in columns)], rows)
    if repeats := scores.repeats(result):
        console().print(repeats)
    for problem in scores.problems(result):
        console().print(problem, style="bold red", soft_wrap=True)
    if conclusion := scores.verdict(result):
        console().print(conclusion, style="bold", soft_wrap=True)


@contextmanager
def progress(title: str) -> Iterator[Callable[[float, str], None]]:
    """Yields `update(share_done, status)`, which is cheap enough to call many times a second."""
    terminal = console(stderr=True)
    if not terminal.is_terminal:
        yield _logger(title)
        return
    parts = TextColumn("{task.description}", "bold", markup=False), BarColumn(16), TaskProgressColumn()
    with Progress(
        *parts, TextColumn("{task.fields[status]}", markup=False), console=terminal, refresh_per_second=4
    ) as bar:
        task = bar.add_task(title, total=1, status="")
        yield lambda share_done, status: bar.update(task, completed=share_done, status=status)
        bar.update(task, completed=1)


def _logger(title: str) -> Callable[[float, str], None]:
    due_s = 0.0

    def update(share_done: float, status: str) -> None:
        nonlocal due_s
        if time.monotonic() >= due_s:
            due_s = time.monotonic() + _LOG_EVERY_S
            say(f"{title} {share_done:4.0%}  {status}".rstrip())

    return update
