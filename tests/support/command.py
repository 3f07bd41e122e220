"""The `robinhood` command, as it is installed."""

import subprocess
import sys
from pathlib import Path

ROBINHOOD = str(Path(sys.executable).with_name("robinhood"))


def robinhood(*arguments, **options):
    return subprocess.run([ROBINHOOD, *map(str, arguments)], capture_output=True, text=True, timeout=170, **options)
