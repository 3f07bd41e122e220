"""Chooses a worker's link: a socket to the host's controller, or a controller of its own, or both."""

from robinhood._config import Config
from robinhood._control.link import Advise, Collect, Link, ResizableStore, SocketLink
from robinhood._stores.shm.store import SharedStore


def open_link(
    config: Config, collect: Collect, advise: Advise, store: ResizableStore | SharedStore | None = None
) -> Link:
    """Start a daemon thread that ships what `collect` returns, and calls `advise` with the controller's advice.

    With `store = "memory"` there is no controller process, and the thread is the controller. With `store = "shm"` a
    second thread stands ready to be the controller of the whole host.
    """
    if isinstance(store, SharedStore):
        from robinhood._control.elected.link import ElectedLink

        return ElectedLink(config, collect, advise, store)
    if store is None and config.store != "memory":
        return SocketLink(config, collect, advise)
    from robinhood._control.embedded.link import EmbeddedLink

    return EmbeddedLink(config, collect, advise, store)
