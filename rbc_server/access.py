"""Who may call. The gRPC service and the page follow the same rules."""

import base64
import hmac
import ipaddress
from collections.abc import Sequence


def is_authorized(authorization: str, tokens: Sequence[str]) -> bool:
    """Whether an Authorization header carries one of the tokens, as a bearer or as a browser's password."""
    if not tokens:
        return True
    scheme, _, text = authorization.partition(" ")
    if scheme.lower() == "bearer":
        offered = text.strip().encode(errors="replace")
    elif scheme.lower() == "basic":
        try:
            offered = base64.b64decode(text).partition(b":")[2]
        except ValueError:
            return False
    else:
        return False
    return any(hmac.compare_digest(offered, token.encode()) for token in tokens)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"
