import subprocess
import sys
from pathlib import Path


def test_the_survey_prints_every_set_up_and_repeats_exactly():
    command = [sys.executable, "-m", "benchmarks.survey", "--first", "8", "--services", "1", "--seeds", "1"]
    options = {"cwd": Path(__file__).parents[3], "capture_output": True, "text": True, "check": True}
    first, second = (subprocess.run(command, **options).stdout for _ in range(2))
    assert first == second
    assert "| `shared` | 0.0% | 1.00 | 1.00 | 1.00 | 0.00% | 0 of 1 |" in first
    assert "| `adaptive+stale_if_slow` | 0.0% |" in first
