"""Placements in the terminal, as a page, and as the router's settings."""

import json
import math

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from testbed.place.placer import Operation, Placements
from testbed.place.problem import Availability
from testbed.reports import figures, page, terminal

CONFIG_FILE = "robinhood.toml"

_MODELS = {
    Availability.LATENCY_ONLY: "lat (latency only)",
    Availability.BASIC: "ba (basic availability)",
    Availability.CONTINGENCY: "n-1c (N-1 contingency)",
}
_AFTER_LOSS = "After a loss is the percentile with the one replica gone whose loss hurts most."

_Table = tuple[list[str], list[list[str]]]


def router_settings(found: Placements, component: str) -> str:
    """A `[routing]` table with a replica at each chosen site."""
    chosen = found.chosen
    # A JSON string of printable characters is a TOML string too.
    name, *sites = (json.dumps(text, ensure_ascii=False) for text in (component, *chosen.replicas))
    lines = [
        f"# Set the store's own quorums to {chosen.reads.quorum} for reads and {chosen.writes.quorum} for writes.",
        "[routing]",
        f"site = {sites[0]}  # Where this process runs, or set ROBINHOOD_ROUTING__SITE.",
        "",
        f"[routing.components.{name}.replicas]  # Fill in the addresses.",
        *(f'{site} = "replica-{number}.invalid"' for number, site in enumerate(sites, 1)),
    ]
    return "\n".join(lines) + "\n"


def verdict(found: Placements) -> str:
    chosen = found.chosen
    return (
        f"Under {found.goal.availability}, use {', '.join(chosen.replicas)}, with a read quorum of"
        f" {chosen.reads.quorum} and a write quorum of {chosen.writes.quorum}."
    )


def print_placements(found: Placements, settings: str) -> None:
    out = terminal.console()
    terminal.print_table(*_site_table(found))
    terminal.print_table(*_model_table(found))
    out.print(settings, soft_wrap=True)
    for note in found.notes:
        out.print(note, style="yellow", soft_wrap=True)
    out.print(verdict(found), style="bold", soft_wrap=True)


def render(found: Placements, settings: str) -> str:
    plot = page.figure(latency_plot(found), "With every replica up. The dashed line is the percentile.")
    replicas = page.facts({_MODELS[model]: ", ".join(each.replicas) for model, each in found.placements.items()})
    parts = [
        page.verdict(verdict(found)),
        *map(page.warning, found.notes),
        page.section("Models", plot, page.table(*_model_table(found)), page.paragraph(_AFTER_LOSS), replicas),
        page.section(f"Sites under {found.goal.availability}", page.table(*_site_table(found))),
        page.section("The router's settings", page.code(settings)),
    ]
    return page.page("Where to put the replicas", "Latencies are network round trips alone", parts)


def latency_plot(found: Placements) -> Figure:
    sides = [
        ("Reads", found.read_shares, found.goal.read_percentile, [p.reads for p in found.placements.values()]),
        ("Writes", found.write_shares, found.goal.write_percentile, [p.writes for p in found.placements.values()]),
    ]
    sides = [side for side in sides if any(side[1].values())]
    with figures.style():
        figure, panels = figures.new_figure(len(sides))
        lines = {}
        for axes, (title, shares, percentile, operations) in zip(panels, sides, strict=True):
            # Models often agree, so each line is thinner than the one under it.
            for model, operation, colour, width in zip(
                found.placements, operations, figures.PALETTE, (4.5, 2.8, 1.3), strict=False
            ):
                steps = sorted((operation.by_site_ms[site], share) for site, share in shares.items() if share)
                waits_ms, added = np.array([(0.0, 0.0), *steps]).T
                (lines[_MODELS[model]],) = axes.step(waits_ms, added.cumsum(), where="post", color=colour, lw=width)
            axes.axhline(percentile / 100, color=figures.MUTED, linestyle="--", linewidth=1.2)
            axes.set(title=f"{title} at least this fast", xlabel="latency (ms)")
            axes.yaxis.set_major_formatter(PercentFormatter(1))
        figures.legend(figure, lines)
    return figure


def _model_table(found: Placements) -> _Table:
    goal = found.goal
    head = ["Model", "Replicas", "Quorums"]
    for name, percentile in (("Read", goal.read_percentile), ("Write", goal.write_percentile)):
        after = min(goal.failure_percentile or percentile, percentile)
        head += [f"{name} P{percentile:g}", "After a loss" + f", P{after:g}" * (after != percentile)]
    return head, [
        [model, str(len(p.replicas)), f"R={p.reads.quorum} W={p.writes.quorum}", *_cells(p.reads), *_cells(p.writes)]
        for model, p in found.placements.items()
    ]


def _cells(operation: Operation) -> list[str]:
    return [_ms(operation.latency_ms), _ms(operation.after_loss_ms)]


def _site_table(found: Placements) -> _Table:
    chosen = found.chosen
    rows = [
        [
            site,
            "yes" * (site in chosen.replicas),
            f"{found.read_shares.get(site, 0):.1%}",
            _ms(chosen.reads.by_site_ms.get(site)),
            f"{found.write_shares.get(site, 0):.1%}",
            _ms(chosen.writes.by_site_ms.get(site)),
        ]
        for site in dict.fromkeys([*chosen.replicas, *found.read_shares])
    ]
    return ["Site", "Replica", "Reads", "Read latency", "Writes", "Write latency"], rows


def _ms(value: float | None) -> str:
    return "" if value is None else "no quorum" if math.isinf(value) else f"{value:,.1f} ms"
