"""Ends a process group when its owner does, however that happens: `python reaper.py SCRATCH_FOLDER...`.

The reaper leads the group, and the owner holds the only writing end of its standard input. Even SIGKILL closes that.
"""

import os
import shutil
import signal
import sys
import time
from contextlib import suppress

import psutil

_GRACE_S = 3.0
_GIVE_UP_S = 15.0


def main() -> None:
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    sys.stdin.buffer.read()
    os.killpg(os.getpid(), signal.SIGTERM)
    # A stopped process handles no signal.
    os.killpg(os.getpid(), signal.SIGCONT)
    began_s = time.monotonic()
    while (members := _members()) and time.monotonic() < began_s + _GIVE_UP_S:
        if time.monotonic() > began_s + _GRACE_S:
            for member in members:
                with suppress(psutil.Error):
                    member.kill()
        time.sleep(0.03)
    for folder in sys.argv[1:]:
        shutil.rmtree(folder, ignore_errors=True)


def _members() -> list[psutil.Process]:
    members = []
    for pid in psutil.pids():
        with suppress(OSError, psutil.Error):
            if pid != os.getpid() == os.getpgid(pid) and psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                members.append(psutil.Process(pid))
    return members


if __name__ == "__main__":
    main()
