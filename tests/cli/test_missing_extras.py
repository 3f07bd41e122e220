import subprocess
import sys

import pytest


def run_without(module, *arguments, cwd):
    code = f"import sys; sys.modules[{module!r}] = None; from robinhood._cli.main import main; main()"
    return subprocess.run([sys.executable, "-c", code, *arguments], cwd=cwd, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("module", "arguments", "extra"),
    [
        ("numpy", ["demo"], "testbed"),
        ("numpy", ["analyze", "x"], "analysis"),
        ("grpc_health", ["rbc-server"], "server"),
    ],
)
def test_a_missing_extra_is_named_with_the_command_that_installs_it(tmp_path, module, arguments, extra):
    finished = run_without(module, *arguments, cwd=tmp_path)
    assert finished.returncode == 1
    assert f"pip install 'robinhood-cache[{extra}] @ " in finished.stderr
    assert "Traceback" not in finished.stderr


def test_help_lists_every_command_without_the_extras(tmp_path):
    finished = run_without("numpy", "--help", cwd=tmp_path)
    assert {"analyze", "controller", "demo", "plan", "rbc-server", "simulate"} <= set(finished.stdout.split())
