"""A namespace that exists for one trial. It is all that a trial makes outside itself, and all that it deletes."""

import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager

from testbed.cluster import objects
from testbed.cluster.api import Api, ApiError
from testbed.reports.terminal import say

_NAMESPACES = "/api/v1/namespaces"
_ATTEMPTS = 3
_GONE_TIMEOUT_S, _POLL_S = 180.0, 0.5


def new_name() -> str:
    return f"robinhood-{secrets.token_hex(4)}"


@contextmanager
def own_namespace(api: Api) -> Iterator[str]:
    owner = secrets.token_hex(16)
    for attempt in range(1, _ATTEMPTS + 1):
        name, refused = new_name(), False
        try:
            try:
                api.call("POST", _NAMESPACES, objects.namespace(name, owner))
            except ApiError as error:
                # Without a clear refusal it may have been made all the same.
                refused = not error.may_pass
                if error.status == 409 and attempt < _ATTEMPTS:
                    continue
                raise
            say(f"Made the namespace {name}")
            yield name
            return
        finally:
            if not refused:
                _delete(api, name, owner)


def _delete(api: Api, name: str, owner: str) -> None:
    """Wait until it is gone, or its pods would compete with the next trial's."""
    try:
        deadline_s = time.monotonic() + _GONE_TIMEOUT_S
        while (found := _find(api, name, owner)) is not None:
            if time.monotonic() > deadline_s:
                raise ApiError(0, f"it is still there after {_GONE_TIMEOUT_S:.0f} s")
            if "deletionTimestamp" in found:
                time.sleep(_POLL_S)
            else:
                api.call("DELETE", f"{_NAMESPACES}/{name}", {"preconditions": {"uid": found["uid"]}})
    except ApiError as error:
        say(f"Could not delete the namespace: {error}\nDo so with: kubectl --context {api.context} delete ns {name}")


def _find(api: Api, name: str, owner: str) -> objects.Object | None:
    """The metadata of the namespace, if there is one and it is ours."""
    try:
        metadata: objects.Object = api.call("GET", f"{_NAMESPACES}/{name}")["metadata"]
    except ApiError as error:
        if error.status == 404:
            return None
        raise
    return metadata if metadata.get("labels", {}).get(objects.OWNER_LABEL) == owner else None
