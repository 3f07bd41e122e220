"""Options that several commands share, and how their values are read."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, TypeVar

import typer

from robinhood._config.parsing import one_of
from robinhood._errors import ConfigError
from robinhood._units import parse_size

STORES = ("memcached", "memory", "redis", "shm")

_T = TypeVar("_T")

ScenarioName = Annotated[str, typer.Argument(metavar="SCENARIO", help="A built-in scenario's name, or a TOML file.")]
Policies = Annotated[str, typer.Option("--policy", metavar="A,B", help="The policies to compare, the baseline first.")]
Trace = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Replay requests in the RobinHood authors' format, plain or compressed."),
]
Memory = Annotated[
    str | None,
    typer.Option(
        metavar="SIZE", help="Each app server's cache. Default: the scenario's, or 10% of a trace's footprint."
    ),
]
Seed = Annotated[int, typer.Option(min=0, max=2**32, metavar="N", help="The same seed gives the same requests.")]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="A new or empty folder for the results. Default: under results/.")
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of the table.")]


def several_of(option: str, text: str, choices: Iterable[str]) -> list[str]:
    """The choices named in a list with commas, each once."""
    valid = list(choices)
    names = [name for name in text.split(",") if name.strip()] or [text]
    return list(dict.fromkeys(one_of(option, name, valid) for name in names))


def parsed(option: str, parse: Callable[[str], _T], text: str) -> _T:
    try:
        return parse(text)
    except ValueError as error:
        raise ConfigError(f"{option}: {error}") from None


def memory_bytes(text: str | None) -> int | None:
    size_bytes = None if text is None else parsed("--memory", parse_size, text)
    if size_bytes == 0:
        raise ConfigError("--memory: must be above zero")
    return size_bytes
