"""A plan in the terminal, and as a page."""

from itertools import islice

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator, PercentFormatter

from robinhood._units import format_size
from testbed.plan.frontier import non_dominated
from testbed.plan.optimum import Optimum
from testbed.plan.planner import BASELINE, OURS, MemoryPlan
from testbed.reports import figures, page, terminal
from testbed.reports.scores import format_ms

_PLOTTED_BACKENDS = 12

_Table = tuple[list[str], list[list[str]]]


def verdict(plan: MemoryPlan) -> str:
    memory, slo = format_size(plan.memory_bytes), format_ms(plan.slo_ms)
    if not plan.meets_slo:
        return (
            f"No amount of memory meets the SLO of {slo}: the misses that remain when everything fits are too slow."
            f" With {memory} under {plan.policy} the worst P99 is {format_ms(plan.max_p99_ms)}, and more buys little."
        )
    text = f"{memory} for each app server meets the SLO of {slo} under {plan.policy}."
    if plan.memory_bytes == plan.frontiers[plan.policy].floor_bytes:
        text += " That is the least that a plan tries, so the SLO asks little of the cache."
    other = BASELINE if plan.policy == OURS else OURS
    if (needed := plan.frontiers[other].least_memory_bytes) is None:
        return f"{text} Under {other}, no amount does."
    return f"{text} Under {other} it takes {format_size(needed)}."


def print_plan(plan: MemoryPlan) -> None:
    out = terminal.console()
    terminal.print_table(*_backend_table(plan))
    terminal.print_table(*_frontier_table(plan))
    if plan.optimum:
        terminal.print_table(*_optimum_table(plan.optimum))
    for note in plan.notes:
        out.print(note, style="yellow", soft_wrap=True)
    out.print(verdict(plan), style="bold", soft_wrap=True)
    out.print(f"Configuration: {plan.config}", soft_wrap=True)


def render(plan: MemoryPlan, configuration: str) -> str:
    frontier = page.figure(frontier_plot(plan), "Each dot is a simulation. A line joins those that no other beats.")
    curves = page.figure(curves_plot(plan), "Under LRU, by the size of the values. The dot is the planned size.")
    parts = [
        page.verdict(verdict(plan)),
        *map(page.warning, plan.notes),
        page.section("P99 against memory", frontier, page.table(*_frontier_table(plan))),
        page.section("Backends", curves, page.table(*_backend_table(plan))),
    ]
    if optimum := plan.optimum:
        about = page.paragraph(
            f"Time spent on misses in one cache of {format_size(optimum.memory_bytes)}, as a multiple of the least that"
            f" knowing the future allows, for {optimum.samples * optimum.key_rate:.1%} of the keys."
            " It bounds total miss time, not the P99. memcached and Redis evict much as lru does."
        )
        parts.append(page.section("Eviction against the offline optimum", about, page.table(*_optimum_table(optimum))))
    parts.append(page.section("Configuration", page.code(configuration)))
    return page.page("What memory would buy", f"The {plan.kind} {plan.source}, with the {plan.store} store", parts)


def _backend_table(plan: MemoryPlan) -> _Table:
    rows = [
        [
            name,
            f"{backend.lookup_share:.0%}",
            format_size(backend.footprint_bytes),
            format_size(backend.planned.size_bytes),
            f"{backend.planned.miss_ratio:.1%}",
            f"{backend.curve[-1].miss_ratio:.1%}",
            "not within the run" if backend.planned.warm_up_s is None else f"{backend.planned.warm_up_s:,.1f} s",
        ]
        for name, backend in plan.backends.items()
    ]
    return ["Backend", "Lookups", "Footprint", "Planned", "Miss ratio", "If all fits", "Warm-up"], rows


def _frontier_table(plan: MemoryPlan) -> _Table:
    rows = [
        [
            policy,
            format_size(point.memory_bytes),
            format_ms(point.max_p99_ms),
            format_ms(point.median_p99_ms),
            f"{point.slo_violation_pct:.1f}%",
            "least that meets it" if point.memory_bytes == frontier.least_memory_bytes else "",
        ]
        for policy, frontier in plan.frontiers.items()
        for point in non_dominated(frontier.points)
    ]
    return ["Policy", "Memory", "Worst P99", "Median P99", "SLO violations", f"SLO {format_ms(plan.slo_ms)}"], rows


def _optimum_table(optimum: Optimum) -> _Table:
    columns = 3 if optimum.samples > 1 else 2
    head = ["Eviction", "Miss time over the optimum's", f"In {optimum.samples} samples"]
    rows = [
        [name, f"{gap.ratio:.2f}x", f"{gap.lowest_ratio:.2f}x to {gap.highest_ratio:.2f}x"][:columns]
        for name, gap in optimum.policies.items()
    ]
    return head[:columns], rows


def frontier_plot(plan: MemoryPlan) -> Figure:
    with figures.style():
        figure, (axes,) = figures.new_figure()
        handles = {}
        for policy, colour in figures.colours(plan.frontiers).items():
            points = plan.frontiers[policy].points
            best = non_dominated(points)
            # More memory can always do as well as less.
            sizes = [point.memory_bytes for point in (*best, points[-1])]
            (handles[policy],) = axes.plot(sizes, [point.max_p99_ms for point in (*best, best[-1])], color=colour)
            axes.scatter([p.memory_bytes for p in points], [p.max_p99_ms for p in points], 18, color=colour, zorder=3)
            if least := plan.frontiers[policy].least_memory_bytes:
                axes.axvline(least, color=colour, linestyle=":", linewidth=1.2)
        handles["SLO"] = axes.axhline(plan.slo_ms, color=figures.MUTED, linestyle="--", linewidth=1.2)
        axes.set(xlabel="memory of each app server", ylabel="worst P99 (ms)")
        _size_axis(axes, ticks=12)
        figures.log_scale(axes)
        figures.legend(figure, handles)
    return figure


def curves_plot(plan: MemoryPlan) -> Figure:
    backends = dict(islice(plan.backends.items(), _PLOTTED_BACKENDS))
    with figures.style():
        figure, panels = figures.new_figure(len(backends), height_in=2.2, columns=4, share=False)
        for axes, (name, backend) in zip(panels, backends.items(), strict=True):
            curve = sorted([*backend.curve, backend.planned], key=lambda point: point.size_bytes)
            axes.plot([max(p.size_bytes, 1) for p in curve], [p.miss_ratio for p in curve], color=figures.PALETTE[0])
            axes.plot(max(backend.planned.size_bytes, 1), backend.planned.miss_ratio, "o", color=figures.PALETTE[1])
            axes.set(title=figures.short(name), ylim=(0, 1.03))
            axes.yaxis.set_major_formatter(PercentFormatter(1))
            _size_axis(axes, ticks=4)
        panels[0].set_ylabel("miss ratio")
    return figure


def _size_axis(axes: Axes, ticks: int) -> None:
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_locator(LogLocator(base=2, numticks=ticks))
    axes.xaxis.set_minor_locator(NullLocator())
    axes.xaxis.set_major_formatter(FuncFormatter(lambda size_bytes, _: format_size(size_bytes)))
