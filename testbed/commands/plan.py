"""`robinhood plan`."""

from typing import Annotated

import typer

from robinhood._config.parsing import one_of
from robinhood._errors import ConfigError
from robinhood._units import parse_duration
from testbed.commands import options


def plan(
    source: Annotated[
        str,
        typer.Argument(
            metavar="SOURCE", help="A scenario's name or TOML file, a request trace, or a file of `robinhood record`."
        ),
    ],
    slo: Annotated[
        str | None, typer.Option(metavar="DURATION", help="The P99 to meet, such as 150ms. Default: the source's.")
    ] = None,
    store: Annotated[
        str | None, typer.Option(metavar="NAME", help="memcached, memory, redis or shm. Default: the source's.")
    ] = None,
    scenario: Annotated[
        str | None,
        typer.Option(metavar="NAME|FILE", help="For a trace: its request rate, backends and spikes. Default: demo."),
    ] = None,
    seed: options.Seed = 1,
    out: options.Out = None,
    as_json: options.AsJson = False,
) -> None:
    """Find the least memory that meets an SLO, and write a configuration file with it."""
    from msgspec.structs import replace

    from testbed.plan.configuration import CONFIG_FILE, configuration
    from testbed.plan.planner import make_plan
    from testbed.plan.report import print_plan, render
    from testbed.plan.sources import load_subject
    from testbed.reports import output, terminal

    slo_s = None if slo is None else _slo_s(slo)
    store = None if store is None else one_of("--store", store, options.STORES)
    with output.output_folder(out, "plan") as folder:
        terminal.say(f"Reading {source}")
        subject = load_subject(source, scenario, store, slo_s, seed)
        with terminal.progress("Simulating") as update:
            made = replace(make_plan(subject, seed, update), config=str(folder / CONFIG_FILE))
        text = configuration(made, subject)
        (folder / CONFIG_FILE).write_text(text, encoding="utf-8")
        if not as_json:
            print_plan(made)
        output.publish_document(made, render(made, text), folder / "plan.json", as_json)


def _slo_s(text: str) -> float:
    slo_s = options.parsed("--slo", parse_duration, text)
    if slo_s == 0 or not text.strip()[-1].isalpha():
        raise ConfigError(f"--slo: expected a time above zero with its unit, such as 150ms, got {text!r}")
    return slo_s
