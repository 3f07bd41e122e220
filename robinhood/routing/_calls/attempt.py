"""One call, and the attempts that are made on its behalf. The sync and the asyncio callers share these rules."""

from collections.abc import Callable
from concurrent.futures import CancelledError
from enum import Enum, auto
from time import monotonic
from types import TracebackType

from robinhood._interruptions import is_from_signal_handler
from robinhood.routing._calls.dispatcher import Dispatcher
from robinhood.routing._replica import Record, Replica
from robinhood.routing._session import pins_for

MAX_ATTEMPTS = 3

Ignored = type[Exception] | tuple[type[Exception], ...]


class Outcome(Enum):
    """What an exception says about the replica."""

    ANSWER = auto()
    FAILURE = auto()
    CANCELLED = auto()
    # The caller's own doing, which would have happened at any replica.
    OWN_FAULT = auto()


# The exceptions that are answers, any other being a failure, or else a function that tells.
Judge = Ignored | Callable[[Exception], Outcome]


class Attempt:
    """Times what happens inside `with`, and tells the dispatcher how it ended."""

    __slots__ = ("_begun", "_dispatcher", "_judge", "_record", "_start_s", "_waited")

    def __init__(self, dispatcher: Dispatcher, record: Record, start_s: float, judge: Judge, waited: bool) -> None:
        self._dispatcher, self._record, self._start_s = dispatcher, record, start_s
        self._judge, self._waited, self._begun = judge, waited, False

    def __enter__(self) -> Replica:
        self._begun = True
        return self._record.replica

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        if error is None:
            self._dispatcher.finish(self._record, self._start_s, monotonic(), False, self._waited)
        elif (outcome := _outcome(error, self._judge)) in (Outcome.ANSWER, Outcome.FAILURE):
            self._dispatcher.finish(self._record, self._start_s, monotonic(), outcome is Outcome.FAILURE, self._waited)
        else:
            self._dispatcher.withdraw(self._record, self._start_s, monotonic(), outcome is Outcome.CANCELLED)

    def drop_if_unsent(self) -> None:
        """For an attempt whose thread or task may never have run. It would otherwise stay out for ever."""
        if not self._begun:
            self._dispatcher.withdraw(self._record, self._start_s, monotonic(), cancelled=False)

    def overdue_in_s(self) -> float:
        return self._start_s + self._record.health.patience_s - monotonic()


class Call:
    """Used as a context manager, it is a call of a single attempt."""

    __slots__ = ("_attempt", "_dispatcher", "_judge", "_pins", "_read_only", "_start_at", "_tried", "repeatable")

    def __init__(self, dispatcher: Dispatcher, read_only: bool, judge: Judge, start_at: str | None = None) -> None:
        """`start_at` names the replica for the first attempt, unless a session or the primary decides."""
        self._dispatcher, self._judge, self._start_at = dispatcher, judge, start_at
        self._read_only = self.repeatable = read_only
        self._pins: dict[str, str] | None = None

    def __enter__(self) -> Replica:
        self._attempt = self.first(may_probe=True)
        return self._attempt.__enter__()

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        self._attempt.__exit__(kind, error, traceback)

    async def __aenter__(self) -> Replica:
        return self.__enter__()

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        self.__exit__(kind, error, traceback)

    def first(self, may_probe: bool = False) -> Attempt:
        dispatcher, now_s = self._dispatcher, monotonic()
        if dispatcher.settings.stateful:
            self._pins = pins_for(dispatcher.component, dispatcher.settings)
        if self._pins is None:
            record = dispatcher.pick(now_s, self._read_only, self._start_at, may_probe)
        else:
            record = self._pick_in_session(self._pins, now_s)
        self._tried = [record]
        return Attempt(dispatcher, record, now_s, self._judge, True)

    def probe(self) -> Attempt | None:
        now_s = monotonic()
        record = self._dispatcher.probe(now_s)
        return None if record is None else Attempt(self._dispatcher, record, now_s, self._judge, False)

    def hedge_wait_s(self) -> float | None:
        return self._dispatcher.hedge_wait_s() if self._pins is None else None

    def hedge(self) -> Attempt | None:
        now_s = monotonic()
        return self._another(self._dispatcher.hedge(now_s, self._tried), now_s)

    def retry(self, error: BaseException) -> Attempt | None:
        """The attempt to make after `error`, if the call may have another."""
        if _outcome(error, self._judge) is not Outcome.FAILURE or len(self._tried) >= MAX_ATTEMPTS:
            return None
        now_s = monotonic()
        record = self._dispatcher.retry(now_s, self._tried)
        if record is not None and self._pins is not None:
            self._pins[self._dispatcher.component] = record.replica.name
        return self._another(record, now_s)

    def ends_race(self, error: BaseException | None) -> bool:
        """Whether an attempt that ended so makes it pointless to wait for the other."""
        return error is None or _outcome(error, self._judge) in (Outcome.ANSWER, Outcome.CANCELLED)

    def _another(self, record: Record | None, now_s: float) -> Attempt | None:
        if record is None:
            return None
        self._tried.append(record)
        return Attempt(self._dispatcher, record, now_s, self._judge, True)

    def _pick_in_session(self, pins: dict[str, str], now_s: float) -> Record:
        """Only a session's first call is free to choose. A write to the primary moves the session there."""
        dispatcher = self._dispatcher
        with dispatcher.session_lock:
            pinned = pins.get(dispatcher.component)
            record = dispatcher.pick(now_s, self._read_only, pinned or self._start_at)
            pins[dispatcher.component] = record.replica.name
        self.repeatable = self.repeatable and pinned is None
        return record


def _outcome(error: BaseException, judge: Judge) -> Outcome:
    # asyncio, trio, gevent and Ctrl-C all cancel with something that is no `Exception`. Futures use one, and so may
    # a signal handler that enforces a time limit.
    if not isinstance(error, Exception) or isinstance(error, CancelledError) or is_from_signal_handler(error):
        return Outcome.CANCELLED
    if callable(judge) and not isinstance(judge, type):
        return judge(error)
    return Outcome.ANSWER if isinstance(error, judge) else Outcome.FAILURE
