"""The applications that the server counts, each apart from the others. Nothing here outlives the process."""

from collections import Counter

from rbc_server.application import Application
from rbc_server.checks import OverLimitError, check_batch, check_sender, check_status
from rbc_server.senders import Sender
from rbc_server.traffic import read_traffic
from robinhood._allocation.counting import MAX_WINDOW_S
from robinhood._rpc import rbc_pb2 as pb

_IDLE_S = 2 * MAX_WINDOW_S


class Registry:
    """Each method checks its message, and raises `MalformedError` or `OverLimitError` without storing any report."""

    def __init__(self, max_apps: int, max_rate: float) -> None:
        self.apps: dict[str, Application] = {}
        # Messages that were turned down, by cause.
        self.refused = Counter(dict.fromkeys(("malformed", "over_limit", "unauthenticated"), 0))
        self._max_apps = max_apps
        self._max_rate = max_rate

    def report(self, batch: pb.Batch, now_s: float) -> pb.Receipt:
        check_batch(batch)
        figures = read_traffic(batch.traffic)
        app, sender = self._heard(batch.sender, now_s)
        app.report(sender, batch, figures, now_s)
        return pb.Receipt(sample_shift=app.sampling.shift_of(sender.number))

    def publish(self, status: pb.Status, now_s: float) -> pb.Receipt:
        check_status(status)
        app, sender = self._heard(status.sender, now_s)
        app.publish(sender, status, now_s)
        return pb.Receipt(sample_shift=app.sampling.shift_of(sender.number))

    def counts(self, request: pb.CountsRequest, now_s: float) -> pb.Counts:
        check_sender(request.sender)
        app, sender = self._heard(request.sender, now_s)
        counts = app.tally(now_s).message_for(sender)
        # Calls share one message, which is encoded before the next call starts.
        counts.routes.plan = app.routes.plan if request.with_routes else b""
        return counts

    def application(self, sender: pb.Sender, now_s: float) -> Application:
        check_sender(sender)
        return self._heard(sender, now_s)[0]

    def review(self, now_s: float) -> None:
        for app in list(self.apps.values()):
            app.review(now_s)
            if not app.senders and not app.routes.watchers and now_s - app.heard_s > _IDLE_S:
                del self.apps[app.name]

    def _heard(self, message: pb.Sender, now_s: float) -> tuple[Application, Sender]:
        app = self.apps.get(message.app)
        if app is None:
            if len(self.apps) >= self._max_apps:
                raise OverLimitError(f"this server already counts {self._max_apps} applications; raise its --max-apps")
            app = self.apps[message.app] = Application(message, self._max_rate, now_s)
        return app, app.heard(message, now_s)
