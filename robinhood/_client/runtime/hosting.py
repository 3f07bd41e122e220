"""Warnings about the server that runs the application, where it would make a cache serve old values."""

import errno
import logging
import os
import socket
import sys
from functools import cache
from hashlib import blake2b

from robinhood._interruptions import raise_if_interruption

_log = logging.getLogger("robinhood.client")


def check_threads() -> None:
    if not getattr(sys.modules.get("uwsgi"), "has_threads", True):
        _warn(
            os.getpid(),
            "uWSGI is not running Python's threads, so invalidations do not arrive, a cache server that failed is not "
            "tried again and memory does not move; start uWSGI with --enable-threads",
        )


def check_alone(parent_uses_it: bool) -> None:
    """For a cache whose entries no other process can invalidate."""
    if parent_uses_it or _has_sibling(os.getpid()):
        _warn(
            os.getpid(),
            'several processes of this application use store = "memory", and each keeps serving values that another '
            'has deleted or replaced; use store = "shm", or set central.redis or invalidation.redis',
        )


@cache
def _warn(pid: int, message: str) -> None:
    """Once in each process."""
    _log.warning("%s", message)


@cache
def _has_sibling(pid: int) -> bool:
    """Workers have the same parent and command line. The first to come holds a name that is made of those."""
    family = blake2b(repr((os.getuid(), os.getppid(), sys.argv)).encode(errors="replace"), digest_size=16)
    try:
        # A name in Linux's abstract namespace leaves no file behind. Nothing listens on it.
        with socket.socket(socket.AF_UNIX) as claim:
            claim.bind(f"\0robinhood-{family.hexdigest()}")
            claim.detach()
    except OSError as error:
        raise_if_interruption(error)
        return error.errno == errno.EADDRINUSE
    return False
