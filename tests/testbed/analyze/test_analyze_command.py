import json
import subprocess
import sys

from tests.support.spans import otlp, request, save

HOSTILE = "<script>[bold]$x$\x1b[2J"
# What the `analysis` extra does not bring.
WITH_ONLY_ITS_EXTRA = """
import sys
sys.modules.update(dict.fromkeys(["numba", "ortools", "locust", "psutil", "redis", "httpx", "starlette", "uvicorn"]))
from robinhood._cli.main import main
main()
"""


def analyze(folder, *arguments, stdin=None):
    command = [sys.executable, "-c", WITH_ONLY_ITS_EXTRA, "analyze", *map(str, arguments)]
    return subprocess.run(command, cwd=folder, input=stdin, capture_output=True, text=True, check=True).stdout


def test_json_from_a_pipe(tmp_path):
    spans = json.dumps(otlp(request(50, ("catalog", 0, 40), ("ads", 0, 10))))
    printed = json.loads(analyze(tmp_path, "/dev/stdin", "--json", "--what-if", "catalog=-20ms", stdin=spans))
    assert (printed["traces"], printed["spans"], printed["predicted_ms"]["p99"]) == (1, 3, 30)
    assert {name: backend["rbc_share"] for name, backend in printed["backends"].items()} == {"catalog": 1, "ads": 0}
    assert "<svg" in (tmp_path / printed["report"]).read_text()


def test_names_stay_text_in_the_tables_and_the_report(tmp_path):
    spans = request(50, (HOSTILE, 0, 40), name=HOSTILE) + request(9, trace=2)
    printed = analyze(tmp_path, save(tmp_path / "t.json", otlp(spans)), "--out", "out")
    assert r"<script>[bold]$x$\x1b[2J blocks 100%" in printed
    assert "<script>" not in (tmp_path / "out" / "report.html").read_text()
