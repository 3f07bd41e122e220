"""Telling a failure of the cache, which is a miss, from an exception that merely arrived while the cache was running.

A signal handler raises in whatever code it interrupts, and may raise any class: a task's time limit is often a plain
`Exception`, or a `TimeoutError` as a socket's is. So the traceback decides, and not the class.
"""

import inspect
import signal
import sys
from dis import opname
from itertools import pairwise
from traceback import walk_tb
from types import CodeType, FrameType
from typing import Any

# A `raise`, or an `await` of a future that has failed.
_DELIBERATE = {"RAISE_VARARGS", "SEND", "YIELD_VALUE", "JUMP_BACKWARD_NO_INTERRUPT", "CLEANUP_THROW"}


def raise_if_interruption(error: BaseException) -> None:
    """Call this first in any `except` on a caller's thread that would swallow `error`."""
    if is_interruption(error):
        raise error


def is_interruption(error: BaseException) -> bool:
    return not isinstance(error, Exception) or _was_injected(error) or is_from_signal_handler(error)


def is_from_signal_handler(error: BaseException) -> bool:
    frames = [frame for frame, _ in walk_tb(error.__traceback__)]
    # A handler can hide from one test by deleting its arguments, and from the other by uninstalling itself.
    return any(map(_was_given, frames[1:], frames)) or not _handlers().isdisjoint(frame.f_code for frame in frames[1:])


def _was_injected(error: Exception) -> bool:
    """Another thread or gevent has thrown it in: no `raise` is behind it, and C code would have said more."""
    if type(error) is TimeoutError:
        is_bare = error.errno is None and "timed out" not in str(error)
    else:
        is_bare = not error.args and type(error).__module__.partition(".")[0] not in sys.stdlib_module_names
    if not is_bare or (last := error.__traceback__) is None:
        return False
    while last.tb_next is not None:
        last = last.tb_next
    if str(last.tb_frame.f_globals.get("__name__")).startswith("asyncio."):
        return False
    # Some versions of Python point at the instruction that follows.
    instructions = last.tb_frame.f_code.co_code[max(last.tb_lasti - 2, 0) : last.tb_lasti + 1 : 2]
    return _DELIBERATE.isdisjoint(opname[code] for code in instructions)


def _was_given(frame: FrameType, caller: FrameType) -> bool:
    """A handler's last two arguments are a signal's number and the frame that it interrupted."""
    if frame.f_code.co_argcount < 2 and not frame.f_code.co_flags & inspect.CO_VARARGS:
        return False
    names, rest, _, values = inspect.getargvalues(frame)
    more = values.get(rest or "")
    arguments = [*map(values.get, names), *(more if type(more) is tuple else ())]
    return any(type(number) is int and given is caller for number, given in pairwise(arguments))


def _handlers() -> set[CodeType | None]:
    return {_code(handler) for number in range(1, signal.NSIG) if callable(handler := signal.getsignal(number))}


def _code(handler: Any) -> CodeType | None:
    function = getattr(handler, "func", handler)
    return getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)
