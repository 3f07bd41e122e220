import csv
import json
import subprocess
import sys

import pytest
import typer
from typer.testing import CliRunner

from robinhood._errors import ConfigError
from robinhood.routing import Router
from testbed.commands.place import place

HOSTILE = '<script>"a.b" \\ [bold]$x$ é🙂'
# What the `analysis` extra does not bring.
WITH_ONLY_ITS_EXTRA = """
import sys
sys.modules.update(dict.fromkeys(["numba", "ortools", "tomli_w", "psutil", "redis", "httpx", "starlette", "uvicorn"]))
from robinhood._cli.main import main
main()
"""
LINE = {"a": 0, "b": 10, "c": 20, "d": 100}


def save(folder, places, traffic=None):
    with open(folder / "rtt.csv", "w", newline="", encoding="utf-8") as file:
        rows = [[name, *(abs(x - y) for y in places.values())] for name, x in places.items()]
        csv.writer(file).writerows([["", *places], *rows])
    (folder / "traffic.csv").write_text(f"site,reads,writes\n{traffic}")
    return [
        str(folder / "rtt.csv"),
        "--out",
        str(folder / "out"),
        *["--traffic", str(folder / "traffic.csv")] * bool(traffic),
    ]


def run(*arguments):
    app = typer.Typer()
    app.command()(place)
    return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout


def run_without_or_tools(*arguments):
    command = [sys.executable, "-c", WITH_ONLY_ITS_EXTRA, "place", *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def test_few_sites_need_only_the_analysis_extra(tmp_path):
    printed = json.loads(run_without_or_tools(*save(tmp_path, LINE, "a,95,95\nd,5,5"), "--json").stdout)
    placements = printed["placements"]
    assert {model: each["cost_ms"] for model, each in placements.items()} == {"lat": 0, "ba": 10, "n-1c": 20}
    assert placements["ba"]["replicas"] == ["a", "b", "c"]
    reads = {"quorum": 2, "latency_ms": 10, "after_loss_ms": 20, "by_site_ms": {"a": 10, "d": 90}}
    assert (placements["ba"]["reads"], placements["lat"]["reads"]["after_loss_ms"]) == (reads, None)
    assert "<svg" in (tmp_path / "out" / "report.html").read_text()


def test_many_sites_without_or_tools_say_how_to_go_on(tmp_path):
    finished = run_without_or_tools(*save(tmp_path, {f"s{n}": n for n in range(30)}))
    assert finished.returncode == 1
    assert "needs ortools" in finished.stderr
    assert "Lower --max-replicas" in finished.stderr
    assert "[testbed]" in finished.stderr
    assert not (tmp_path / "out").exists()


def test_many_sites_are_solved_with_or_tools(tmp_path):
    arguments = save(tmp_path, {f"s{n:02}": n for n in range(30)}, "s00,1,1\ns28,1,1")
    placements = json.loads(run(*arguments, "--json"))["placements"]
    assert (placements["lat"]["replicas"], placements["ba"]["cost_ms"], placements["ba"]["optimal"]) == (
        ["s14"],
        14,
        True,
    )


def test_the_router_loads_the_settings_and_names_stay_text(tmp_path):
    printed = run(*save(tmp_path, {HOSTILE: 0, "B": 5, "c": 9, "far": 99}), "--percentile", "p75", "--component", "a.b")
    config = tmp_path / "out" / "robinhood.toml"
    assert config.read_text("utf-8") in printed
    with Router.from_config(config) as router:
        assert set(router.stats()["a.b"]) == {HOSTILE, "B", "c"}
    assert "<script>" not in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_with_no_writes_each_reader_gets_the_nearest_candidate(tmp_path):
    arguments = [*save(tmp_path, LINE, "a,1,0\nd,1,0"), "--availability", "LAT", "--candidates", "b, D", "--json"]
    ((model, placement),) = json.loads(run(*arguments))["placements"].items()
    assert (model, placement["replicas"], placement["cost_ms"]) == ("lat", ["b", "d"], 10)
    assert (placement["writes"]["quorum"], placement["writes"]["latency_ms"]) == (2, None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--percentile 0.9", "such as 90"),
        ("--write-percentile 101", "up to 100"),
        ("--failure-percentile 95", "cannot be above"),
        ("--read-weight nan", "--read-weight"),
        ("--availability n-1", "n-1c"),
        ("--candidates a,bb", "did you mean 'b'"),
        ("--max-replicas 2", "takes 3 replicas"),
        ("--time-limit soon", "--time-limit"),
    ],
)
def test_a_bad_option_is_refused_with_the_cause(tmp_path, options, message):
    with pytest.raises(ConfigError, match=message):
        run(*save(tmp_path, LINE), *options.split())
