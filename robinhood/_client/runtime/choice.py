"""The runtime for a kind of caller."""

from robinhood._client.runtime.base import Runtime
from robinhood._client.runtime.threads import ThreadRuntime


def new_runtime(on_loop: bool) -> Runtime:
    if not on_loop:
        return ThreadRuntime()
    # asyncio takes a while to import.
    from robinhood._client.runtime.tasks import TaskRuntime

    return TaskRuntime()
