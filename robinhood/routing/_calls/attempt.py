"""One call, and the attempts that are made on its behalf. The sync and the asyncio callers share these rules."""

from time import monotonic
from types import TracebackType

from robinhood.routing._calls.dispatcher import Dispatcher
from robinhood.routing._replica import Record, Replica
from robinhood.routing._session import pins_for

MAX_ATTEMPTS = 3

Ignored = type[Exception] | tuple[type[Exception], ...]


class Attempt:
    """Times what happens inside `with`, and tells the dispatcher how it ended."""

    __slots__ = ("_dispatcher", "_ignore", "_record", "_start_s", "_waited")

    def __init__(self, dispatcher: Dispatcher, record: Record, start_s: float, ignore: Ignored, waited: bool) -> None:
        self._dispatcher, self._record, self._start_s = dispatcher, record, start_s
        self._ignore, self._waited = ignore, waited

    def __enter__(self) -> Replica:
        return self._record.replica

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        # Cancellation and the like are no `Exception`, and say nothing of the replica.
        if error is None or isinstance(error, Exception):
            failed = error is not None and not isinstance(error, self._ignore)
            self._dispatcher.finish(self._record, self._start_s, monotonic(), failed, self._waited)


class Call:
    """Used as a context manager, it is a call of a single attempt."""

    __slots__ = ("_attempt", "_dispatcher", "_pins", "_tried", "ignore", "repeatable")

    def __init__(self, dispatcher: Dispatcher, read_only: bool, ignore: Ignored) -> None:
        self._dispatcher, self.repeatable, self.ignore = dispatcher, read_only, ignore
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
            record = dispatcher.pick(now_s, self.repeatable, None, may_probe)
        else:
            record = self._pick_in_session(self._pins, now_s)
        self._tried = [record]
        return Attempt(dispatcher, record, now_s, self.ignore, True)

    def probe(self) -> Attempt | None:
        now_s = monotonic()
        record = self._dispatcher.probe(now_s)
        return None if record is None else Attempt(self._dispatcher, record, now_s, self.ignore, False)

    def hedge_wait_s(self) -> float | None:
        return self._dispatcher.hedge_wait_s() if self._pins is None else None

    def hedge(self) -> Attempt | None:
        now_s = monotonic()
        return self._another(self._dispatcher.hedge(now_s, self._tried), now_s)

    def retry(self, error: BaseException) -> Attempt | None:
        """The attempt to make after `error`, if the call may have another."""
        if not self.is_failure(error) or len(self._tried) >= MAX_ATTEMPTS:
            return None
        now_s = monotonic()
        record = self._dispatcher.retry(now_s, self._tried)
        if record is not None and self._pins is not None:
            self._pins[self._dispatcher.component] = record.replica.name
        return self._another(record, now_s)

    def is_failure(self, error: BaseException | None) -> bool:
        return isinstance(error, Exception) and not isinstance(error, self.ignore)

    def _another(self, record: Record | None, now_s: float) -> Attempt | None:
        if record is None:
            return None
        self._tried.append(record)
        return Attempt(self._dispatcher, record, now_s, self.ignore, True)

    def _pick_in_session(self, pins: dict[str, str], now_s: float) -> Record:
        """Only a session's first call is free to choose. A write to the primary moves the session there."""
        dispatcher = self._dispatcher
        with dispatcher.session_lock:
            pinned = pins.get(dispatcher.component)
            record = dispatcher.pick(now_s, self.repeatable, pinned)
            pins[dispatcher.component] = record.replica.name
        self.repeatable = self.repeatable and pinned is None
        return record
