"""A worker whose requests wait for the backend `slow`, while both of its backends want all the memory."""

import os
import random
import signal
import sys
import time

from robinhood import Cache

signal.signal(signal.SIGTERM, lambda *_: sys.exit())
cache, parent = Cache.from_config(sys.argv[1]), os.getppid()
while os.getppid() == parent:
    with cache.request():
        cache.backend("quick").get(random.randrange(10_000), lambda _: os.urandom(10_000))
        cache.backend("slow").get(random.randrange(10_000), lambda _: time.sleep(0.005) or os.urandom(10_000))
