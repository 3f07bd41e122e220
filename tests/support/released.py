"""The library as it was released, taken from the repository's history."""

import io
import os
import subprocess
import sys
import tarfile
from contextlib import contextmanager
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# The commit that released version 1 of the formats and protocols.
VERSION_1 = "07ebd54"


def unpack(folder, part="robinhood"):
    command = ["git", "archive", VERSION_1, part]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"this copy has no git history with {VERSION_1} in it")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


@contextmanager
def running(release, code, *arguments):
    """A Python process that imports that release, with pipes for its input and output."""
    check = f"import robinhood; assert robinhood.__file__.startswith({str(release)!r})\n"
    command = [sys.executable, "-u", "-c", check + code, *map(str, arguments)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(
        command, env=os.environ | {"PYTHONPATH": release}, cwd=release, text=True, **pipes
    ) as process:
        try:
            yield process
        finally:
            process.terminate()
