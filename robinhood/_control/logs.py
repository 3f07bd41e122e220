"""Where structlog's events go: a service owns its process's log, and an embedded controller is a guest in it."""

import logging
import sys
from contextlib import suppress
from typing import cast

import structlog
from structlog.typing import FilteringBoundLogger, Processor


def configure_service_logging() -> None:
    """Events go to standard error: readable on a terminal, and otherwise one JSON object a line."""
    renderers: list[Processor] = [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]
    if sys.stderr.isatty():
        renderers = [structlog.dev.ConsoleRenderer(sort_keys=False, exception_formatter=structlog.dev.plain_traceback)]
    structlog.configure(
        processors=[structlog.processors.add_log_level, structlog.processors.TimeStamper(fmt="iso"), *renderers],
        wrapper_class=structlog.make_filtering_bound_logger(logging.INFO),
        logger_factory=_ServiceLog,
    )


def library_logger() -> FilteringBoundLogger:
    """Events go to the standard logger `robinhood.controller`. No global set-up is read or changed."""
    logger = structlog.wrap_logger(
        logging.getLogger("robinhood.controller"),
        processors=[structlog.stdlib.filter_by_level, structlog.processors.KeyValueRenderer(key_order=["event"])],
        wrapper_class=structlog.stdlib.BoundLogger,
        context_class=dict,
    )
    return cast(FilteringBoundLogger, logger.bind())


class _ServiceLog:
    def info(self, line: str) -> None:
        # A full disk or a closed pipe is no reason to stop, and to take the caches down too.
        with suppress(OSError):
            sys.stderr.write(line + "\n")
            sys.stderr.flush()

    warning = error = critical = info
