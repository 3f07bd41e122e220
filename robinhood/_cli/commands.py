"""`robinhood controller`, `status`, `record` and `remove`."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from robinhood._cli.target import DEFAULT_CONFIG, App, ConfigFile, find_config
from robinhood._errors import ConfigError
from robinhood._units import format_size, parse_duration, parse_share


def controller(config: ConfigFile = DEFAULT_CONFIG) -> None:
    """Run this app server's cache partitions, and move memory between them."""
    from robinhood._control.logs import configure_service_logging
    from robinhood._control.standalone import service

    configure_service_logging()
    settings = find_config(config, None)
    try:
        service.run(settings)
    except ConfigError as error:
        raise ConfigError(f"{config}: {error}") from None


def status(
    config: ConfigFile = DEFAULT_CONFIG,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")] = False,
    app: App = None,
) -> None:
    """Show each backend's memory, hit ratio and share of the slow requests."""
    import msgspec

    from robinhood._control.status_client import fetch_status

    current = fetch_status(find_config(config, app))
    if as_json:
        sys.stdout.buffer.write(msgspec.json.format(msgspec.json.encode(current)) + b"\n")
        return
    from robinhood._cli.status_table import print_status

    print_status(current)


def record(
    output: Annotated[Path, typer.Argument(metavar="OUTPUT", help="A new file. One named .gz or .xz is compressed.")],
    config: ConfigFile = DEFAULT_CONFIG,
    duration: Annotated[str, typer.Option(metavar="TIME", help="How long to record. Ctrl-C ends it early.")] = "60s",
    key_rate: Annotated[str, typer.Option(metavar="SHARE", help="The share of keys to follow.")] = "10%",
    timeline_rate: Annotated[str, typer.Option(metavar="SHARE", help="The share of requests to keep in full.")] = "10%",
    app: App = None,
) -> None:
    """Record a sample of this app server's traffic, for `robinhood plan` and `robinhood analyze`."""
    from robinhood._cli.record import record_to
    from robinhood._wire.frames import Record

    duration_s = _parse("--duration", parse_duration, duration)
    if not duration_s:
        raise ConfigError("--duration: must be above zero")
    rates = Record(_parse("--key-rate", parse_share, key_rate), _parse("--timeline-rate", parse_share, timeline_rate))
    record_to(output, find_config(config, app), rates, duration_s)


def remove(config: ConfigFile = DEFAULT_CONFIG, app: App = None) -> None:
    """Free the shared-memory pool of an application, with all its entries."""
    from robinhood._config import layout
    from robinhood._stores.shm.removal import remove as remove_pool

    settings = find_config(config, app)
    if settings.store != "shm":
        raise ConfigError(f'only store = "shm" has a pool to remove, and this is store = "{settings.store}"')
    if (size_bytes := remove_pool(settings)) is None:
        print(f"App {settings.app!r} has no pool at {layout.runtime_dir(settings)}.")
    else:
        print(
            f"Freed {format_size(size_bytes)}. A process that still uses app {settings.app!r} makes a new, empty pool."
        )


def _parse(flag: str, parser: Callable[[object], float], text: str) -> float:
    try:
        return parser(text)
    except ValueError as error:
        raise ConfigError(f"{flag}: {error}") from None
