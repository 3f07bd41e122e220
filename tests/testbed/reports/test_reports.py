import json
from html.parser import HTMLParser

import numpy as np
import pytest
from msgspec.structs import replace

from robinhood._errors import InputError
from testbed.reports import scores
from testbed.reports.comparison import combine
from testbed.reports.document import render
from testbed.reports.output import output_folder
from testbed.reports.terminal import print_result, progress
from testbed.results import Result, Samples, Scoring, Spike, Trends, save_result, score
from tests.support.command import robinhood

AWKWARD = ["<script>x</script>", "$a^$", "[/bold]", "_hidden", "数据"]


def result_of(latencies_ms, backends=(), **fields):
    """A run for each (policy, latency), in which every request takes that long."""
    spikes = tuple(Spike(name, 4, 8) for name in backends or ["db"])
    scoring = Scoring(slo_ms=100, duration_s=10, warmup_s=1, window_s=2, step_s=1, spikes=spikes)
    runs = []
    for policy, latency_ms in latencies_ms:
        trends = Trends()
        for trend in (trends.rbc_shares, trends.hit_ratios, trends.limit_bytes, trends.route_shares):
            for second in range(10):
                trend.add(second, dict.fromkeys(backends, 0.2))
        runs.append(score(policy, Samples(np.arange(100) / 10, np.full(100, latency_ms)), scoring, trends))
    return Result(**{"scenario": "shop", "source": "live", "scoring": scoring, "runs": runs} | fields)


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.texts = [], [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href", "xlink:href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_the_report_has_every_plot_loads_nothing_and_keeps_names_as_text():
    result = result_of([(AWKWARD[0], 50)], AWKWARD, scenario=AWKWARD[0], notes=AWKWARD[:1], setup={AWKWARD[0]: "x"})
    page = Page(render([result]))
    assert page.tags.count("svg") == 7
    assert "script" not in page.tags
    assert all(link.startswith("#") for link in page.links)
    # Over the spike, and in four legends.
    assert [page.texts.count(name) for name in AWKWARD[1:]] == [5] * 4


def test_the_terminal_keeps_names_as_text_and_progress_on_stderr(capsys):
    with progress("[/bold]") as update:
        update(0.5, "[red]")
        update(0.6, "too soon for another line")
    print_result(result_of([("[/bold]", 50)], scenario="[red]:smile:"))
    out, err = capsys.readouterr()
    assert err == "[/bold]  50%  [red]\n"
    assert "[red]:smile:" in out
    assert "[/bold]" in out


@pytest.mark.parametrize(
    ("latencies_ms", "words"),
    [
        ([("shared", 400), ("static", 900), ("adaptive", 50)], "50.0 ms under adaptive and 400 ms under shared: 8.0"),
        ([("shared", 50), ("adaptive", 200)], "50.0 ms under shared and 200 ms under adaptive: 4.0"),
        ([("shared", 52), ("adaptive", 50)], "much the same"),
    ],
)
def test_the_verdict_follows_the_figures(latencies_ms, words):
    assert words in scores.verdict(result_of(latencies_ms))


def test_an_invalid_run_is_named_and_wins_nothing():
    result = result_of([("shared", 400), ("adaptive", 50)])
    result.runs[0].invalid.append("the load generator was a bottleneck")
    assert scores.verdict(result) is None
    assert "The run of shared is invalid: the load generator was a bottleneck." in Page(render([result])).texts


def test_results_are_told_apart_by_what_differs_and_otherwise_count_as_repeats():
    live = result_of([("shared", 100)], store="memcached", setup={"Memory": "64MB"})
    again = replace(live, runs=result_of([("shared", 300)]).runs)

    def labels(*others):
        return [list(result.groups) for result in combine([("a", live), *zip("bc", others, strict=False)])]

    assert labels(again) == [["shared"]]
    assert labels(again, replace(live, source="simulator")) == [["shared (live)", "shared (simulated)"]]
    assert labels(replace(live, store="redis")) == [["shared (memcached)", "shared (redis)"]]
    assert labels(replace(live, setup={"Memory": "1GB"})) == [["shared (a)", "shared (b)"]]
    assert labels(replace(live, scenario="other")) == [["shared"], ["shared"]]
    (repeats,) = combine([("a", live), ("b", again)])
    assert scores.SPIKE_P99.cell(repeats.runs) == "200 ms"
    assert scores.SPIKE_P99.spread(repeats.runs) == "100 ms to 300 ms"


def test_report_draws_saved_results_together(tmp_path):
    for name, result in {"a": result_of([("shared", 400)]), "b": result_of([("adaptive", 50)])}.items():
        (tmp_path / name).mkdir()
        save_result(result, tmp_path / name)
    printed = json.loads(robinhood("report", "a", "b/result.json", "--json", cwd=tmp_path, check=True).stdout)
    assert [run["spike_p99_ms"] for run in printed["results"][0]["runs"]] == [400, 50]
    assert "8.0 times lower" in (tmp_path / printed["report"]).read_text()


def test_results_are_never_overwritten_and_a_failed_command_leaves_no_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with output_folder(None, "../a b") as first, output_folder(None, "../a b") as second:
        (first / "result.json").touch()
    assert first != second
    assert list((tmp_path / "results").iterdir()) == [tmp_path / first]
    with pytest.raises(InputError, match="already holds files"), output_folder(first, "a"):
        pass
    with pytest.raises(InputError, match="it is a file"), output_folder(first / "result.json", "a"):
        pass
