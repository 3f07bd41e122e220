"""Whether a cached function is being called as a web view, whose result depends on more than its arguments."""

import inspect
import sys
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any


def is_web_view(function: Callable[..., Any], arguments: Iterable[Any]) -> bool:
    views = []
    for argument in arguments:
        role = _role(type(argument))  # type: ignore[arg-type]
        if role == "response":
            return True
        if role == "starlette":
            views.append(argument.scope.get("endpoint"))
        elif role == "django":
            views.append(getattr(getattr(argument, "resolver_match", None), "func", None))
    # Flask's views read the request from a global.
    flask = sys.modules.get("flask")
    if flask is not None and getattr(flask, "has_request_context", bool)():
        views.append(flask.current_app.view_functions.get(flask.request.endpoint))
    return any(inspect.unwrap(handler) is inspect.unwrap(function) for view in views for handler in _handlers(view))


@lru_cache(maxsize=1024)
def _role(kind: type) -> str | None:
    names = {f"{str(base.__module__).partition('.')[0]}.{base.__name__}" for base in kind.__mro__}
    if "starlette.Response" in names:
        return "response"
    if "starlette.Request" in names:
        return "starlette"
    return "django" if names & {"django.HttpRequest", "rest_framework.Request"} else None


def _handlers(view: Any) -> list[Any]:
    """A view is a function, a method, or a class with a method for each verb or action."""
    owner = getattr(view, "view_class", None) or getattr(view, "cls", view)
    members = [member for base in owner.__mro__ for member in vars(base).values()] if isinstance(owner, type) else []
    return [handler for handler in (getattr(view, "__func__", view), *members) if inspect.isfunction(handler)]
