"""The HTML report of a result, from the conclusion down to the set-up."""

from collections.abc import Iterator, Sequence
from functools import partial

from testbed.reports import page, plots, scores
from testbed.reports.page import Html
from testbed.reports.scores import Column
from testbed.results import Result, Run


def render(results: Sequence[Result]) -> str:
    """One result, or several that cannot share their plots, one after another."""
    if len(results) == 1:
        return page.page(_title(results[0]), results[0].description, _parts(results[0]))
    parts = [part for result in results for part in (page.element("h1", _title(result)), *_parts(result))]
    return page.page(f"{len(results)} experiments", "", parts)


def _title(result: Result) -> str:
    return f"{result.scenario}, {'simulated' if result.source == 'simulator' else 'live'}"


def _parts(result: Result) -> Iterator[Html]:
    trends = [run.trends for run in result.runs]
    yield from map(page.warning, scores.problems(result))
    if conclusion := scores.verdict(result):
        yield page.verdict(conclusion)
    yield _latency(result)
    if any(t.rbc_shares.curves for t in trends):
        yield _blocking(result)
    if any(t.limit_bytes.curves for t in trends):
        caption = "Each partition's limit. The budget is the same in every run."
        yield page.section("Where the memory went", page.figure(plots.allocation(result), caption))
    if any(t.hit_ratios.curves for t in trends) or any(run.hit_ratios for run in result.runs):
        yield _hits(result)
    if any(t.route_shares.curves for t in trends):
        caption = "The share of a site's calls that each replica received."
        yield page.section("Where the calls went", page.figure(plots.route_shares(result), caption))
    caption = "The violations that each run would have had under any other SLO. Lower and further left is better."
    yield page.section("With another SLO", page.figure(plots.violations_against_slo(result), caption))
    yield _setup(result)


def _latency(result: Result) -> Html:
    scoring, columns = result.scoring, scores.columns(result)
    rows = [
        [
            page.element("span", page.element("span", class_="swatch", style=f"background:{colour}"), label),
            *(_cell(column, result.groups[label], result) for column in columns),
        ]
        for label, colour in plots.run_colours(result).items()
    ]
    caption = "Shading marks the time in which a backend is degraded." if scoring.spikes else ""
    if scores.repeats(result):
        caption += " Plots over time show the first run of each kind."
    return page.section(
        "Tail latency",
        page.figure(plots.p99_over_time(result), caption),
        page.table(["Run", *(column.title for column in columns)], rows),
        page.paragraph(
            f"Every {scoring.step_s:g} s, the P99 of the last {scoring.window_s:g} s is held against the SLO; "
            "violations, worst and median are taken over those observations. The spike percentiles are over all "
            f"requests that arrived during a spike. The first {scoring.warmup_s:g} s are warm-up and are left out. ",
            scores.repeats(result),
        ),
    )


def _blocking(result: Result) -> Html:
    return page.section(
        "Who blocked the slow requests",
        page.figure(
            plots.rbc_shares(result),
            "Each backend's share of the request blocking count (RBC): of the requests around the P99, how many it "
            "held up. This is the signal that RobinHood steers by.",
        ),
        page.figure(
            plots.rbc_balance(result),
            "Balance: the share of the backend that blocks most. Near 100%, that one backend sets the P99.",
        ),
    )


def _hits(result: Result) -> Html:
    parts = []
    if any(run.trends.hit_ratios.curves for run in result.runs):
        caption = "A lower P99 need not come with more hits: what counts is which backend gets them."
        parts.append(page.figure(plots.hit_ratios(result), caption))
    if result.central:
        parts.append(
            page.paragraph(
                "A backend's hits include those in the central cache, so its misses are what reached it. "
                "The hit ratio of central is the share of the local misses that the central cache answered."
            )
        )
    columns = [
        Column(backend, partial(_hit_ratio, backend), "{:.1%}".format)
        for backend in dict.fromkeys(backend for run in result.runs for backend in run.hit_ratios)
    ]
    return page.section("Hit ratios", *parts, _sideways("Backend", columns, result))


def _setup(result: Result) -> Html:
    columns = [
        Column("Requests scored", lambda run: run.requests, _number),
        Column("P50 of all requests", lambda run: run.p50_ms, scores.format_ms),
        scores.P99,
    ]
    if result.source == "live":
        columns.append(Column("Failed requests", lambda run: run.failed_requests, _number))
        columns.append(Column("Wrong values", lambda run: run.wrong_values, _number))
    for name in dict.fromkeys(name for run in result.runs for name in run.figures):
        columns.append(Column(name, partial(_figure, name), _number))
    notes = map(page.paragraph, result.notes)
    return page.section("Set-up and checks", page.facts(result.setup), *notes, _sideways("", columns, result))


def _sideways(corner: str, columns: Sequence[Column], result: Result) -> Html:
    """A table with the runs along the top."""
    groups = result.groups
    rows = ([column.title, *(_cell(column, runs, result) for runs in groups.values())] for column in columns)
    return page.table([corner, *groups], rows)


def _cell(column: Column, runs: Sequence[Run], result: Result) -> Html:
    mean = page.element("strong" if column.is_best(runs, result) else "span", column.cell(runs))
    return page.element("span", mean, page.element("small", column.spread(runs)))


def _hit_ratio(backend: str, run: Run) -> float | None:
    return run.hit_ratios.get(backend)


def _figure(name: str, run: Run) -> float | None:
    return run.figures.get(name)


def _number(value: float) -> str:
    return f"{round(value, 0 if abs(value) >= 1000 else 2):,.15g}"
