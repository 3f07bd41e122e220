"""Real servers for tests. A server that is not installed fails the test."""

import itertools
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

from redis import Redis

from tests.support.waiting import eventually

# Below the ports that the kernel hands out, and apart for each xdist worker, so that a port stays free while its server
# starts or is down.
_FIRST_PORT = 15000 + 1000 * (int(os.environ.get("PYTEST_XDIST_WORKER", "gw15")[2:]) % 16)
_PORTS = itertools.cycle(random.Random(os.getpid()).sample(range(_FIRST_PORT, _FIRST_PORT + 1000), 1000))


def free_port():
    for port in itertools.islice(_PORTS, 1000):
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return port
    raise AssertionError(f"no free port from {_FIRST_PORT}")


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Server:
    """A process that listens on a loopback port, and that a test can kill, freeze and start again."""

    def __init__(self, command, port, **popen):
        assert shutil.which(command[0]), f"{command[0]} is not installed; `make test` installs it"
        self.command, self.port, self.address = [str(word) for word in command], port, f"127.0.0.1:{port}"
        self.popen = {"stdout": subprocess.DEVNULL} | popen

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        self.process = subprocess.Popen(self.command, **self.popen)
        eventually(lambda: self.process.poll() is not None or accepts(self.port), timeout_s=60)
        assert self.process.poll() is None, f"{self.command} exited with {self.process.returncode}"

    def kill(self):
        self.process.kill()
        self.process.wait()

    def freeze(self):
        self.process.send_signal(signal.SIGSTOP)
        # Its threads go on answering until the signal has stopped them all.
        os.waitid(os.P_PID, self.process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)


def memcached(*options):
    port = free_port()
    as_root = ["-u", "root"] if os.geteuid() == 0 else []
    return Server(["memcached", "-l", "127.0.0.1", "-p", port, "-t", 1, *as_root, *options], port)


def redis(*options):
    port = free_port()
    return Server(["redis-server", "--bind", "127.0.0.1", "--port", port, "--save", "", *options], port)


def command(server, *words):
    with Redis("127.0.0.1", server.port, protocol=2) as client:
        return client.execute_command(*words)


class Worker(Server):
    """One of the tests' own modules as a process, which a test can kill, freeze and start again."""

    def __init__(self, module, *arguments, log):
        self.command, self.log = [sys.executable, "-m", module, *map(str, arguments)], log

    def start(self):
        with self.log.open("a") as log:
            self.process = subprocess.Popen(self.command, stderr=log, cwd=Path(__file__).parents[2])

    def stop(self):
        self.process.terminate()
        assert self.process.wait(60) == 0


@contextmanager
def down(part):
    part.kill()
    yield
    part.start()


@contextmanager
def frozen(*parts):
    for part in parts:
        part.freeze()
    try:
        yield
    finally:
        for part in parts:
            part.thaw()
