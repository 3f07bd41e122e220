"""Which cache a command is about: that of a file, of a pool's app, or of the Django project in this folder."""

import os
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from robinhood._errors import ConfigError

if TYPE_CHECKING:
    from robinhood._config import Config

_FILE_HELP = "The configuration that the application uses. If robinhood.toml is missing, Django's settings."
ConfigFile = Annotated[Path, typer.Option(metavar="FILE", help=_FILE_HELP)]
App = Annotated[
    str | None, typer.Option(metavar="NAME", help='In place of a file: the app of a cache with store = "shm".')
]
DEFAULT_CONFIG = Path("robinhood.toml")

_VARIABLE = "DJANGO_SETTINGS_MODULE"


def find_config(file: Path, app: str | None) -> "Config":
    from robinhood._config import build_config, load_config
    from robinhood._config.schema import DEFAULT_APP

    if app is not None and file != DEFAULT_CONFIG:
        raise ConfigError("give --app or --config, not both")
    if app == DEFAULT_APP:
        raise ConfigError(f"--app: no pool is named {app!r}; give the `app` that the application's cache has")
    if app is not None:
        # The size is the running controller's to tell.
        return build_config({"store": "shm", "app": app, "memory": "1MB"}, "--app")
    if file != DEFAULT_CONFIG or file.exists():
        return load_config(file)
    if module := _django_settings():
        return _from_django(module)
    raise ConfigError(f"{file}: No such file or directory. Give --config FILE, or for a pool --app NAME")


def _django_settings() -> str | None:
    if module := os.environ.get(_VARIABLE):
        return module
    script = Path("manage.py").read_text(errors="replace") if os.path.isfile("manage.py") else ""
    return match[1] if (match := re.search(rf"""{_VARIABLE}["']\s*,\s*["']([\w.]+)""", script)) else None


def _from_django(module: str) -> "Config":
    os.environ[_VARIABLE] = module
    sys.path.insert(0, os.getcwd())
    try:
        from robinhood.integrations.django._backend import configuration

        return configuration()
    except ConfigError:
        raise
    except Exception as error:
        raise ConfigError(
            f"cannot read Django's settings {module}: {type(error).__name__}: {error}. Or give --app or --config"
        ) from None
