"""What every middleware notes about a response."""

from robinhood import Request


def describe(request: Request, method: str | None, route: str | None, status: int) -> None:
    """Name a request by its route's pattern. Its path will not do: that may be private, and there is no end to them."""
    request.name = request.name or f"{method or ''} {route or ''}".strip()
    if status >= 500:
        request.fail()
