"""Real servers for tests. A server that is not installed fails the test."""

import os
import shutil
import signal
import socket
import subprocess

from tests.support.waiting import eventually


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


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

    def thaw(self):
        self.process.send_signal(signal.SIGCONT)


def memcached(*options):
    port = free_port()
    as_root = ["-u", "root"] if os.geteuid() == 0 else []
    return Server(["memcached", "-l", "127.0.0.1", "-p", port, "-t", 1, *as_root, *options], port)


def redis(*options):
    port = free_port()
    return Server(["redis-server", "--bind", "127.0.0.1", "--port", port, "--save", "", *options], port)
