"""The plots of a result. Each returns a figure, for the report or for the docs."""

from collections.abc import Callable, Mapping
from itertools import cycle

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from numpy.typing import NDArray

from robinhood._units import GB, MB
from testbed.reports.figures import INK, MUTED, PALETTE, colours, legend, log_scale, new_figure, short, style
from testbed.results import Result, Run, Scoring, Trend, violation_pct

# The policies that appear in most reports keep their colours from one to the next.
_POLICY_COLOURS = {"shared": "#c9474b", "static": "#e8893a", "robinhood": "#3b75af", "adaptive": "#1d7f4e"}
_SPIKE_COLOUR = "#f2b84b"
_MAX_NAMED_SPIKES = 8
_MAX_POINTS = 600
_MINUTES_FROM_S = 900


def run_colours(result: Result) -> dict[str, str]:
    """By the runs' labels."""
    spare = cycle(PALETTE[4:])
    chosen: dict[str, str] = {}
    for label, run in _firsts(result).items():
        usual = _POLICY_COLOURS.get(run.policy)
        chosen[label] = usual if usual and usual not in chosen.values() else next(spare)
    return chosen


@style()
def p99_over_time(result: Result) -> Figure:
    figure, (axes,) = new_figure()
    draw_p99(axes, result)
    legend(figure, dict(zip(result.groups, axes.lines, strict=False)))
    return figure


def draw_p99(axes: Axes, result: Result) -> None:
    """The axes' first lines are the runs, in order."""
    scoring = result.scoring
    for run, colour in zip(_firsts(result).values(), run_colours(result).values(), strict=True):
        times, curves = _scored(run.trends.latency_ms, scoring, thin=False)
        axes.plot(times, curves.get("p99", times * np.nan), color=colour)
    axes.axhline(scoring.slo_ms, color=INK, linewidth=1, linestyle="--")
    axes.annotate(
        f"SLO {scoring.slo_ms:g} ms",
        (0, scoring.slo_ms),
        (4, 3),
        xycoords=axes.get_yaxis_transform(),
        textcoords="offset points",
    )
    log_scale(axes)
    axes.margins(y=0.14)
    axes.set_ylabel(f"P99 of the last {scoring.window_s:g} s (ms)")
    _time_axis(axes, scoring, name_spikes=True)


@style()
def violations_against_slo(result: Result) -> Figure:
    scoring = result.scoring
    observed = [
        [p99_ms for run in runs for p99_ms in run.trends.latency_ms.after("p99", scoring.warmup_s)]
        for runs in result.groups.values()
    ]
    everything = [scoring.slo_ms, *(max(p99_ms, 0.01) for values in observed for p99_ms in values)]
    slos_ms = np.geomspace(min(everything) / 1.2, max(everything) * 1.2, 160)
    figure, (axes,) = new_figure(height_in=3)
    lines: dict[str, Artist] = {}
    for (label, colour), values in zip(run_colours(result).items(), observed, strict=True):
        (lines[label],) = axes.plot(slos_ms, [violation_pct(values, slo_ms) for slo_ms in slos_ms], color=colour)
    axes.axvline(scoring.slo_ms, color=INK, linewidth=1, linestyle="--")
    log_scale(axes, "x")
    axes.yaxis.set_major_formatter(PercentFormatter())
    axes.set(xlabel="SLO (ms)", ylabel="Observations above it", xlim=(slos_ms[0], slos_ms[-1]))
    legend(figure, lines)
    return figure


@style()
def rbc_balance(result: Result) -> Figure:
    figure, (axes,) = new_figure(height_in=2.8)
    lines: dict[str, Artist] = {}
    for run, (label, colour) in zip(_firsts(result).values(), run_colours(result).items(), strict=True):
        times, curves = _scored(run.trends.rbc_shares, result.scoring)
        if curves:
            (lines[label],) = axes.plot(times, np.fmax.reduce(list(curves.values())), color=colour, linewidth=1.4)
    _percent_axis(axes, "Largest RBC share")
    _time_axis(axes, result.scoring)
    legend(figure, lines)
    return figure


@style()
def rbc_shares(result: Result) -> Figure:
    figure = _panels(result, lambda run: run.trends.rbc_shares, _stack, _backend_colours(result))
    _percent_axis(figure.axes[0], "RBC share")
    return figure


@style()
def allocation(result: Result) -> Figure:
    figure = _panels(result, lambda run: run.trends.limit_bytes, _stack, _backend_colours(result))
    axes = figure.axes[0]
    unit, factor = ("GB", GB) if axes.get_ylim()[1] > 4 * GB else ("MB", MB)
    top = axes.get_ylim()[1]
    ticks = [tick for tick in axes.yaxis.get_major_locator().tick_values(0, top / factor) if tick * factor <= top]
    axes.set_yticks([tick * factor for tick in ticks], [f"{tick:g}" for tick in ticks])
    axes.set_ylabel(f"{unit} per app server")
    return figure


@style()
def hit_ratios(result: Result) -> Figure:
    figure = _panels(result, lambda run: run.trends.hit_ratios, _lines, _backend_colours(result))
    _percent_axis(figure.axes[0], "Hit ratio")
    return figure


@style()
def route_shares(result: Result) -> Figure:
    routes = colours(sorted(name for run in result.runs for name in run.trends.route_shares.curves))
    figure = _panels(result, lambda run: run.trends.route_shares, _lines, routes)
    _percent_axis(figure.axes[0], "Share of calls")
    return figure


_Curves = dict[str, NDArray[np.float64]]
_Draw = Callable[[Axes, NDArray[np.float64], _Curves, Mapping[str, str]], dict[str, Artist]]


def _panels(result: Result, trend_of: Callable[[Run], Trend], draw: _Draw, colour_of: Mapping[str, str]) -> Figure:
    """A panel for each label."""
    figure, panels = new_figure(len(result.groups), height_in=3)
    handles: dict[str, Artist] = {}
    for axes, (label, run) in zip(panels, _firsts(result).items(), strict=True):
        times, curves = _scored(trend_of(run), result.scoring)
        if curves:
            handles |= draw(axes, times, {name: curves[name] for name in colour_of if name in curves}, colour_of)
        axes.set_title(short(label))
        _time_axis(axes, result.scoring)
    legend(figure, {name: handles[name] for name in colour_of if name in handles})
    return figure


def _firsts(result: Result) -> dict[str, Run]:
    """Curves over time show the first of a group's repeats: a mean would smooth away the peaks that matter."""
    return {label: runs[0] for label, runs in result.groups.items()}


def _stack(axes: Axes, times: NDArray[np.float64], curves: _Curves, colour_of: Mapping[str, str]) -> dict[str, Artist]:
    values = np.nan_to_num(list(curves.values()))
    areas = axes.stackplot(times, values, colors=[colour_of[name] for name in curves], linewidth=0, zorder=2)
    return dict(zip(curves, areas, strict=True))


def _lines(axes: Axes, times: NDArray[np.float64], curves: _Curves, colour_of: Mapping[str, str]) -> dict[str, Artist]:
    return {name: axes.plot(times, curve, color=colour_of[name], linewidth=1.3)[0] for name, curve in curves.items()}


def _backend_colours(result: Result) -> dict[str, str]:
    trends = [run.trends for run in result.runs]
    backends = colours(name for t in trends for name in (*t.hit_ratios.curves, *t.rbc_shares.curves))
    partitions = [name for t in trends for name in t.limit_bytes.curves]
    return colours([*backends, *partitions]) | ({} if "shared" in backends else {"shared": "#c3c9d0"})


def _scored(trend: Trend, scoring: Scoring, thin: bool = True) -> tuple[NDArray[np.float64], _Curves]:
    """The readings after the warm-up, on the plot's time scale. Thinning averages neighbours, to keep pages small."""
    times_s = np.array(trend.times_s, float)
    keep = times_s >= scoring.warmup_s
    if not keep.any():
        return times_s[keep], {}
    starts = np.arange(0, keep.sum(), -(-keep.sum() // _MAX_POINTS) if thin else 1)

    def means(values: NDArray[np.float64]) -> NDArray[np.float64]:
        readings = np.add.reduceat(~np.isnan(values[keep]), starts, dtype=float)
        return np.add.reduceat(np.nan_to_num(values[keep]), starts) / np.where(readings, readings, np.nan)

    curves = {name: means(np.array(curve, float)) for name, curve in trend.curves.items()}
    return means(times_s) / _time_unit(scoring)[1], curves


def _time_unit(scoring: Scoring) -> tuple[str, float]:
    return ("min", 60.0) if scoring.duration_s >= _MINUTES_FROM_S else ("s", 1.0)


def _time_axis(axes: Axes, scoring: Scoring, name_spikes: bool = False) -> None:
    """Shade the spikes, and mark them with a bar along the top, which shows over stacked areas too."""
    unit, unit_s = _time_unit(scoring)
    for index, (spike, (start_s, end_s)) in enumerate(zip(scoring.spikes, scoring.degraded, strict=True)):
        start, end = start_s / unit_s, min(end_s, scoring.duration_s) / unit_s
        if start >= end:
            continue
        axes.axvspan(start, end, color=_SPIKE_COLOUR, alpha=0.16, linewidth=0, zorder=0)
        axes.axvspan(start, end, ymin=0.98, color=_SPIKE_COLOUR, linewidth=0, zorder=3)
        if name_spikes and len(scoring.spikes) <= _MAX_NAMED_SPIKES:
            place = axes.get_xaxis_transform()
            overlaps = sum(start_s < other.end_s and other.start_s < end_s for other in scoring.spikes[:index])
            height = 0.96 - 0.06 * overlaps
            axes.text(
                (start + end) / 2, height, short(spike.backend), transform=place, ha="center", va="top", color=MUTED
            )
    axes.set(xlim=(scoring.warmup_s / unit_s, scoring.duration_s / unit_s), xlabel=f"Time ({unit})")


def _percent_axis(axes: Axes, label: str) -> None:
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(ylim=(0, 1.05), ylabel=label)
