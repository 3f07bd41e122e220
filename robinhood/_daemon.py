"""Background threads for a library whose host may fork, or run under gevent."""

import os
import threading
from collections.abc import Callable

from robinhood._interruptions import raise_if_interruption


def start_daemon(name: str, run: Callable[[], None]) -> threading.Thread:
    """Under gevent the thread is a greenlet, which a forked child inherits. `run` must notice that and return."""
    pid = os.getpid()

    def run_here() -> None:
        run()
        if os.getpid() != pid:
            # `threading` forgot this thread at the fork, and would print a traceback if it ended.
            threading.Event().wait()

    thread = threading.Thread(target=run_here, name=name, daemon=True)
    thread.start()
    return thread


def try_daemon(name: str, run: Callable[[], None]) -> threading.Thread | None:
    """None if the system has no more threads, or the interpreter is shutting down."""
    try:
        return start_daemon(name, run)
    except RuntimeError as error:
        raise_if_interruption(error)
        return None
