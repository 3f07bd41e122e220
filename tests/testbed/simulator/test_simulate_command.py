import json

import pytest

from tests.support.command import robinhood

SCENARIO = 'rate = 100\nduration = 20\nmemory = "32MB"\n[backends.a]\nbatch = 3\n[backends."<b>"]\nrequests = 0.5\n'


def simulate(folder, *arguments):
    (folder / "mine.toml").write_text(SCENARIO)
    return robinhood("simulate", *arguments, cwd=folder)


def test_an_exported_trace_replays_with_the_same_queries(tmp_path):
    generated = json.loads(simulate(tmp_path, "mine.toml", "--policy", "lama,fair", "--seeds", 2, "--json").stdout)
    runs = [(run["policy"], run["seed"]) for run in generated["runs"]]
    assert runs == [("lama", 1), ("lama", 2), ("fair", 1), ("fair", 2)]
    assert {"slo_violation_pct", "max_p99_ms", "median_p99_ms", "spike_p99_ms"} < generated["runs"][0].keys()
    assert "&lt;b&gt;" in (tmp_path / generated["report"]).read_text()

    assert simulate(tmp_path, "mine.toml", "--export", "trace.gz").returncode == 0
    replayed = json.loads(simulate(tmp_path, "onerf", "--trace", "trace.gz", "--policy", "adaptive", "--json").stdout)
    assert replayed["queries"] == generated["queries"]


def test_the_authors_example_trace_runs(tmp_path, public_data):
    done = simulate(tmp_path, "onerf", "--trace", public_data / "requests" / "reference-example.jsonl", "--json")
    assert json.loads(done.stdout)["queries"] == 15_000


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["onref"], "did you mean 'onerf'"),
        (["mine.toml", "--scale", "0"], "--scale: expected"),
        (["mine.toml", "--duration", "0"], "duration: must be above zero"),
        (["mine.toml", "--trace", "mine.toml"], "mine.toml, line 1"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_no_results(tmp_path, arguments, message):
    done = simulate(tmp_path, *arguments)
    assert (done.returncode, done.stdout, message in done.stderr.splitlines()[-1]) == (1, "", True)
    assert not list(tmp_path.glob("results/*"))
