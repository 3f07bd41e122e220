"""Celery's tasks as requests."""

from collections.abc import Collection
from typing import Any

from celery import signals

from robinhood import AsyncCache, Cache, Request

__all__ = ["instrument"]


def instrument(cache: Cache | AsyncCache, *, skip: Collection[str] = ()) -> None:
    """Report each task that this process runs as a request, named after the task, unless that name is in `skip`."""
    # A task that is retried eagerly runs inside itself, under the same id.
    running: dict[str, list[Request]] = {}

    def start(task_id: str, task: Any, **_: object) -> None:
        if task.name not in skip:
            running.setdefault(task_id, []).append(cache.request(task.name).__enter__())

    def end(task_id: str, state: str | None = None, **_: object) -> None:
        if not (requests := running.get(task_id)):
            return
        request = requests.pop()
        if not requests:
            running.pop(task_id, None)
        if state == "FAILURE":
            request.fail()
        request.__exit__(None, None, None)

    signals.task_prerun.connect(start, weak=False)
    signals.task_postrun.connect(end, weak=False)
