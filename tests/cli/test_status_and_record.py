import json
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import httpx
import pytest
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families

from robinhood._control.metrics import StatusMetrics
from robinhood._errors import InputError
from robinhood._units import MB
from robinhood._wire.recording import Batch, Header, encode_line, read_recording
from robinhood._wire.reports import Access
from robinhood._wire.status import BackendStatus, Status
from tests.support.command import ROBINHOOD, robinhood
from tests.support.controller import ControllerProcess, Worker
from tests.support.waiting import eventually

ODD = '[red]a"d\\s :smile: é'
SETTINGS = f"""
memory = "32MB"
interval = "100ms"
policy = "static"
[controller]
listen = "127.0.0.1:0"
[backends.catalog]
[backends.'{ODD}']
"""


class SamplingWorker(Worker):
    def _collect(self):
        if report := super()._collect():
            report.key_rate = self.advice.key_rate
            report.accesses = [Access(ODD, key_hash, 100, True, 1) for key_hash in (1, 2**63) if report.key_rate]
        return report


@pytest.fixture(scope="module")
def running():
    with (
        tempfile.TemporaryDirectory(prefix="rh-", dir="/tmp") as folder,
        ControllerProcess(folder, SETTINGS) as controller,
        SamplingWorker(controller.config, blocking=ODD) as worker,
    ):
        eventually(lambda: worker.advice.rbc_shares)
        yield controller, worker


def samples(text):
    families = text_string_to_metric_families(text)
    return {(s.name, *sorted(s.labels.values())): s.value for family in families for s in family.samples}


def test_status_as_json(running):
    backends = json.loads(robinhood("status", "--config", running[0].file, "--json").stdout)["backends"]
    assert backends["catalog"].items() >= {"limit_bytes": 16 * MB, "used_bytes": 0, "rbc_share": 0}.items()
    assert backends[ODD].items() >= {"rbc_share": 1, "hit_ratio": 0.75}.items()


def test_the_status_table_shows_names_as_they_are(running):
    lines = robinhood("status", cwd=running[0].folder).stdout.splitlines()
    (row,) = (line for line in lines if ODD in line)
    assert row.split()[-4:] == ["16MB", "0B", "75.0%", "100%"]


def test_status_without_a_controller_says_how_to_start_one(short_dir):
    result = robinhood("status", "--json", "--config", ControllerProcess(short_dir, SETTINGS).file)
    assert (result.returncode, result.stdout) == (1, "")
    assert "start `robinhood controller`" in result.stderr


def test_metrics_pass_promtool_and_the_probes_answer(running):
    (listening,) = running[0].events("metrics_listening")
    with httpx.Client(base_url=f"http://127.0.0.1:{listening['port']}", trust_env=False, timeout=30) as http:
        assert [http.get(path).status_code for path in ("/healthz", "/readyz", "/other")] == [200, 200, 404]
        text = http.get("/metrics").text
    assert shutil.which("promtool"), "promtool is not installed; `make test` installs it"
    check = subprocess.run(["promtool", "check", "metrics"], input=text, capture_output=True, text=True)
    assert check.returncode == 0, check.stderr
    values = samples(text)
    assert values["robinhood_rbc_share", ODD, "default"] == 1
    assert values["robinhood_partition_limit_bytes", "catalog", "default"] == 16 * MB
    assert values["robinhood_partition_up", "catalog", "default"] == 1


def test_every_metric_is_documented_and_futility_is_one_of_them():
    ads = BackendStatus("ads", 1, 1, 0.9, 0.0, 0, 9, 0, futile=True)
    status = Status("shop", "memcached", "adaptive", "control", 1, 1, {"ads": ads})
    text = generate_latest(StatusMetrics(status, has_rbc_server=True)).decode()
    assert samples(text)["robinhood_memory_futile", "ads", "shop"] == 1
    manual = (Path(__file__).parents[2] / "docs" / "operations.md").read_text()
    assert [line for line in text.splitlines() if line.startswith("# TYPE") and line.split()[2] not in manual] == []


def test_a_recording_ended_by_ctrl_c_reads_back_and_sampling_stops(running, tmp_path):
    controller, worker = running
    path = tmp_path / "traffic.jsonl.gz"
    command = [ROBINHOOD, "record", path, "--config", controller.file, "--key-rate", "25%", "--duration", "10m"]
    with subprocess.Popen(command) as recorder:
        try:
            eventually(lambda: worker.advice.key_rate == 0.25, timeout_s=60)
            controller.wait_rounds(10)
        finally:
            recorder.send_signal(signal.SIGINT)
    assert recorder.returncode == 0
    eventually(lambda: worker.advice.key_rate == worker.advice.timeline_rate == 0)
    header, batches = read_recording(path)
    assert (header.key_rate, header.limits) == (0.25, {"catalog": 16 * MB, ODD: 16 * MB})
    first, *_ = batches
    assert [access.key_hash for access in first.accesses] == [1]
    assert (first.latencies_us[:2], first.blamed[:2]) == ([100_000, 1005], [ODD, None])
    assert first.traffic[ODD].misses == 50


def test_a_recording_never_overwrites_a_file(running, tmp_path):
    path = tmp_path / "precious"
    path.write_text("keep me")
    assert "exists already" in robinhood("record", path, "--config", running[0].file).stderr
    assert path.read_text() == "keep me"


HEADER, BATCH = encode_line(Header(key_rate=0.1, timeline_rate=0.1)), encode_line(Batch(1, [5], ["a"]))


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        (b"", "not a recording"),
        (BATCH, "not a recording"),
        (b'{"format": "robinhood-recording", "version": 2, "key_rate": "new"}', "version 1, not 2"),
        (HEADER + BATCH[:-5] + b"\n" + BATCH, "line 2"),
        (HEADER + b'{"unix_us": 1, "blamed": ["a"]}', "line 2: `latencies_us` and `blamed` differ"),
        (HEADER + BATCH + HEADER, "line 3: a second recording"),
    ],
)
def test_a_bad_recording_is_refused_with_the_cause(tmp_path, content, problem):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(InputError, match=problem):
        list(read_recording(tmp_path / "file")[1])


def test_a_recording_that_was_cut_short_keeps_its_whole_lines(tmp_path, caplog):
    (tmp_path / "file").write_bytes(HEADER + BATCH + BATCH[:-5])
    assert list(read_recording(tmp_path / "file")[1]) == [Batch(1, [5], ["a"])]
    assert "line 3: cut short" in caplog.text
