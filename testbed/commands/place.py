"""`robinhood place`."""

import re
from pathlib import Path
from typing import Annotated

import typer

from robinhood._config.names import parse_name
from robinhood._config.parsing import one_of
from robinhood._config.routing import MAX_SITES
from robinhood._errors import ConfigError
from robinhood._units import parse_duration
from testbed.commands import options

MAX_WEIGHT = 1e6


def place(
    file: Annotated[
        Path,
        typer.Argument(metavar="FILE", help="Round trips in ms: a CSV matrix, or a folder of SITE.dat ping results."),
    ],
    traffic: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A CSV of site, reads and writes. Default: those columns of FILE, or equal."),
    ] = None,
    availability: Annotated[
        str,
        typer.Option(
            metavar="MODEL",
            help="lat: latency only. ba: quorums survive the loss of a replica. n-1c: latency counts after it too.",
        ),
    ] = "ba",
    percentile: Annotated[str, typer.Option(metavar="P", help="The percentile of latency to minimise.")] = "90",
    write_percentile: Annotated[str | None, typer.Option(metavar="P", help="Another one for writes.")] = None,
    failure_percentile: Annotated[
        str | None, typer.Option(metavar="P", help="A lower one for the time after a replica is lost.")
    ] = None,
    read_weight: Annotated[float, typer.Option(metavar="X", help="How much the reads' latency counts.")] = 1.0,
    write_weight: Annotated[float, typer.Option(metavar="X", help="How much the writes' latency counts.")] = 1.0,
    candidates: Annotated[
        str | None, typer.Option(metavar="A,B", help="The sites that may hold a replica. Default: all.")
    ] = None,
    max_replicas: Annotated[
        int, typer.Option(min=1, max=MAX_SITES, metavar="N", help="The most replicas to place.")
    ] = MAX_SITES,
    component: Annotated[
        str, typer.Option(metavar="NAME", help="The store's name in the router's settings.")
    ] = "store",
    time_limit: Annotated[
        str, typer.Option(metavar="DURATION", help="How long OR-Tools may search, for each model.")
    ] = "60s",
    out: options.Out = None,
    as_json: options.AsJson = False,
) -> None:
    """Choose the sites of a store's replicas, and its quorum sizes, for the lowest latency."""
    from msgspec import to_builtins

    from testbed.place import placer, report
    from testbed.place.problem import Availability
    from testbed.place.sites import read_sites
    from testbed.reports import output, terminal

    reads = _percentile("--percentile", percentile)
    writes = reads if write_percentile is None else _percentile("--write-percentile", write_percentile)
    failure = None if failure_percentile is None else _percentile("--failure-percentile", failure_percentile)
    if failure is not None and failure > max(reads, writes):
        raise ConfigError(f"--failure-percentile: cannot be above the usual percentile, {max(reads, writes):g}")
    goal = placer.Goal(
        availability=Availability(one_of("--availability", availability, [model.value for model in Availability])),
        read_percentile=reads,
        write_percentile=writes,
        failure_percentile=failure,
        read_weight=_weight("--read-weight", read_weight),
        write_weight=_weight("--write-weight", write_weight),
        max_replicas=max_replicas,
    )
    component = options.parsed("--component", parse_name, component)
    time_limit_s = options.parsed("--time-limit", parse_duration, time_limit)
    sites = read_sites(file, traffic)
    names = sites.names if candidates is None else filter(str.strip, candidates.split(","))
    allowed = {options.parsed("--candidates", sites.find, name) for name in names}
    with output.output_folder(out, "place") as folder:
        terminal.say(f"Choosing among {len(allowed)} sites")
        try:
            found = placer.place(sites, allowed, goal, time_limit_s)
        except ModuleNotFoundError:
            terminal.say("There are too many sets of sites to try them all. Lower --max-replicas, or add OR-Tools.")
            raise
        settings = report.router_settings(found, component)
        (folder / report.CONFIG_FILE).write_text(settings, encoding="utf-8")
        if not as_json:
            report.print_placements(found, settings)
        document = to_builtins(found) | {"config": str(folder / report.CONFIG_FILE)}
        output.publish_document(document, report.render(found, settings), folder / "placement.json", as_json)


def _percentile(option: str, text: str) -> float:
    """A fraction is refused, since 0.9 would otherwise be taken for less than one percent."""
    number = re.fullmatch(r"p?(\d+(?:\.\d+)?)%?", text.strip().lower())
    if not number or not 1 < float(number[1]) <= 100:
        raise ConfigError(f"{option}: expected a percentile above 1 and up to 100, such as 90 or 99.9, got {text!r}")
    return float(number[1])


def _weight(option: str, value: float) -> float:
    if not 1 / MAX_WEIGHT <= value <= MAX_WEIGHT:
        raise ConfigError(f"{option}: expected a number from {1 / MAX_WEIGHT:f} to {MAX_WEIGHT:,.0f}, got {value:g}")
    return value
