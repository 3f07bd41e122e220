"""The `robinhood` command. Its subcommands are entry points, so that this package imports none of the others."""

import io
import json
import re
import sys
from importlib import metadata
from typing import Annotated

import typer

from robinhood._errors import RobinHoodError

_DISTRIBUTION = "robinhood-cache"
# Modules whose distribution goes by another name.
_DISTRIBUTION_OF = {"grpc_health": "grpcio-health-checking", "yaml": "pyyaml"}
# A command that needs one of these at all needs the whole extra, not the smallest one that has the missing module.
_EXTRA_OF_COMMAND = {"rbc-server": "server", "page": "server", "analyze": "analysis"} | dict.fromkeys(
    ("demo", "experiment", "plan", "simulate"), "testbed"
)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal's encoding lacks must not cost the user a finished run's table.
        sys.stdout.reconfigure(errors="backslashreplace")
    commands = {entry.name: entry for entry in metadata.entry_points(group="robinhood.commands")}
    asked = sys.argv[1] if len(sys.argv) > 1 else ""
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_root)
    try:
        for name in [asked] if asked in commands else commands:
            app.command(name)(commands[name].load())
        app(prog_name="robinhood")
    except RobinHoodError as error:
        sys.exit(f"error: {error}")
    except ModuleNotFoundError as error:
        extra = _extra_with((error.name or "").partition(".")[0], asked)
        if extra is None:
            raise
        sys.exit(f"error: `robinhood {asked}` needs {error.name}. Install it with:\n  {_install_command(extra)}")


def _show_version(asked: bool) -> None:
    if asked:
        print(metadata.version(_DISTRIBUTION))
        raise typer.Exit


def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """A cache that moves memory to the backend that blocks your slowest requests."""


def _extra_with(module: str, command: str) -> str | None:
    """The extra to install for a missing module, if it is one of our optional dependencies."""
    requirement = re.compile(rf"{re.escape(_DISTRIBUTION_OF.get(module, module))}(?![\w-]).*extra == ['\"](\w+)")
    extras = [match[1] for line in metadata.requires(_DISTRIBUTION) or () if (match := requirement.match(line))]
    preferred = [_EXTRA_OF_COMMAND.get(command), "redis", "analysis", "server", "testbed", "kubernetes"]
    return next((extra for extra in preferred if extra in extras), None)


def _install_command(extra: str) -> str:
    """Name the place that this copy came from: the bare name could fetch somebody else's package."""
    origin = json.loads(metadata.distribution(_DISTRIBUTION).read_text("direct_url.json") or "{}")
    if "url" not in origin:
        return f"pip install '.[{extra}]'   # in RobinHood's source folder"
    scheme = f"{origin['vcs_info']['vcs']}+" if "vcs_info" in origin else ""
    return f"pip install '{_DISTRIBUTION}[{extra}] @ {scheme}{origin['url']}'"
