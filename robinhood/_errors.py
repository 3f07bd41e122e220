"""The exception tree. A message says what was wrong and what to do about it."""

import difflib
from collections.abc import Iterable


class RobinHoodError(Exception):
    """The root of every error that RobinHood raises on purpose."""


class ConfigError(RobinHoodError, ValueError):
    """A setting is unknown, malformed, or contradicts another one."""


class InputError(RobinHoodError, ValueError):
    """A file is missing, unreadable, over a limit, or not in the format that was asked for."""


class UnstableKeyError(RobinHoodError, TypeError):
    """A key or argument has no form that is the same in every process, so it cannot name a cache entry."""


class ServiceError(RobinHoodError):
    """A server that a command depends on is not installed, would not start, or does not answer."""


def nearest(name: str, valid: Iterable[str]) -> str:
    """The end of an error message about a misspelt `name`: its closest valid neighbour, or else all of them."""
    names = sorted(valid)
    if close := difflib.get_close_matches(name.lower(), names, n=1, cutoff=0.5):
        return f"did you mean {close[0]!r}?"
    return f"choose from {', '.join(names)}" if names else "none is defined"
