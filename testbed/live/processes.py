"""Child processes that log to files, are watched for failure, and never outlive their owner."""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Self

import httpx

from robinhood._config.layout import SHM_ROOT
from robinhood._errors import ServiceError
from robinhood._units import MB

LOOPBACK = "127.0.0.1"
START_TIMEOUT_S = 120.0

_LOG_TAIL_LINES = 8
# Not $TMPDIR, which may be too long for the path of a Unix socket.
_SCRATCH_ROOT = "/tmp"
_ROOMY_BYTES = 1024 * MB
# Settings meant for the user's own services would change the experiment.
_FOREIGN_VARIABLES = ("ROBINHOOD_", "LOCUST_")
_PURE_PYTHON = "ROBINHOOD_PURE_PYTHON"
_VARIABLES = {
    # NumPy's spare threads spin, and would take the cores from the processes under test.
    "OPENBLAS_NUM_THREADS": "1",
    "OMP_NUM_THREADS": "1",
    # glibc would hand large values' memory back at once, and fresh pages are slow to come by in a virtual machine.
    "MALLOC_MMAP_THRESHOLD_": str(32 * MB),
    "MALLOC_TRIM_THRESHOLD_": str(128 * MB),
    "PYTHONUNBUFFERED": "1",
}


def python_module(module: str, *arguments: object) -> list[object]:
    return [sys.executable, "-m", module, *arguments]


def find_program(name: str) -> str | None:
    """Debian keeps servers in sbin, which is not on an ordinary user's PATH."""
    return shutil.which(name) or shutil.which(name, path="/usr/local/sbin:/usr/sbin")


def loopback_client(timeout_s: float = 2.0) -> httpx.Client:
    """For plain HTTP to our own processes: no proxy from the environment, and no certificates to load."""
    return httpx.Client(timeout=timeout_s, trust_env=False, verify=False)


class Processes:
    """A context manager. `scratch` is a private folder, and the children's working one, that goes when they do."""

    def __init__(self, logs: Path | None, scratch_root: str | Path = _SCRATCH_ROOT) -> None:
        self.scratch = Path(tempfile.mkdtemp(prefix="robinhood-run-", dir=scratch_root)).resolve()
        # For shared-memory pools, which on a disk would be written back to it. It is made on first use.
        is_roomy = os.path.isdir(SHM_ROOT) and shutil.disk_usage(SHM_ROOT).total >= _ROOMY_BYTES
        self._in_memory = Path(SHM_ROOT, self.scratch.name) if is_roomy else self.scratch
        self.logs = logs or self.scratch
        self.logs.mkdir(parents=True, exist_ok=True)
        self.http = loopback_client()
        self._children: dict[str, subprocess.Popen[bytes]] = {}
        self._may_finish: set[str] = set()
        self._ports: set[int] = set()
        # -P keeps this package's modules from shadowing the standard library's.
        reaper = [
            sys.executable,
            "-P",
            str(Path(__file__).with_name("reaper.py")),
            str(self.scratch),
            str(self._in_memory),
        ]
        self._reaper = subprocess.Popen(reaper, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, process_group=0)

    def runtime_dir(self, store: str, name: str) -> str:
        return str((self._in_memory if store == "shm" else self.scratch) / name)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._reaper.communicate()
        for child in self._children.values():
            child.kill()
            child.wait()
        self.http.close()

    def free_address(self) -> str:
        """A loopback "host:port" that nothing listens on, and that was not handed out before."""
        while True:
            with socket.socket() as probe:
                probe.bind((LOOPBACK, 0))
                port = probe.getsockname()[1]
            if port not in self._ports:
                self._ports.add(port)
                return f"{LOOPBACK}:{port}"

    def start(self, name: str, command: Sequence[object], may_finish: bool = False) -> subprocess.Popen[bytes]:
        """Start a process that logs to NAME.log. Its end is a failure, unless it `may_finish` and exits with 0."""
        environment = {
            key: value
            for key, value in os.environ.items()
            if key == _PURE_PYTHON or not key.startswith(_FOREIGN_VARIABLES)
        }
        with self._log(name).open("ab") as log:
            self._children[name] = subprocess.Popen(
                [str(word) for word in command],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                cwd=self.scratch,
                env=environment | _VARIABLES,
                process_group=self._reaper.pid,
            )
        if may_finish:
            self._may_finish.add(name)
        return self._children[name]

    def kill(self, name: str) -> None:
        """End a process on purpose, as a fault."""
        child = self._children.pop(name)
        child.kill()
        child.wait()

    def check(self) -> None:
        for name, child in self._children.items():
            status = child.poll()
            if status is not None and (status or name not in self._may_finish):
                raise self.failure(name, f"was killed by signal {-status}" if status < 0 else f"exited with {status}")

    def wait_until(self, name: str, ready: Callable[[], object]) -> None:
        deadline_s = time.monotonic() + START_TIMEOUT_S
        while not ready():
            self.check()
            if time.monotonic() > deadline_s:
                raise self.failure(name, f"was not ready after {START_TIMEOUT_S:.0f} s")
            time.sleep(0.05)

    def wait_healthy(self, name: str, address: str) -> None:
        """Wait for GET /healthz to succeed."""

        def healthy() -> bool:
            try:
                return self.http.get(f"http://{address}/healthz").is_success
            except httpx.TransportError:
                return False

        self.wait_until(name, healthy)

    def failure(self, name: str, what: str) -> ServiceError:
        lines = self._log(name).read_text(errors="replace").splitlines()[-_LOG_TAIL_LINES:]
        tail = "".join(f"\n  {line[:300]}" for line in lines)
        return ServiceError(f"{name} {what}. Its log is {self._log(name)}{', which ends:' if tail else ''}{tail}")

    def _log(self, name: str) -> Path:
        return self.logs / f"{name}.log"
