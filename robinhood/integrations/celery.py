"""Celery's tasks as requests."""

from typing import Any

from celery import signals

from robinhood import AsyncCache, Cache, Request

__all__ = ["instrument"]


def instrument(cache: Cache | AsyncCache) -> None:
    """Report each task that this process runs as a request, named after the task."""
    # A task that is retried eagerly runs inside itself, under the same id.
    running: dict[str, list[Request]] = {}

    def start(task_id: str, task: Any, **_: object) -> None:
        request = cache.request(task.name).__enter__()
        running.setdefault(task_id, []).append(request)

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
