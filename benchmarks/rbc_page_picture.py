"""Takes docs/img/rbc-page.png: a real RBC server's page, fed a minute of made-up traffic in which a backend slows.

python benchmarks/rbc_page_picture.py
"""

import io
import json
import random
import shutil
import subprocess
import sys
import time
from array import array
from collections import Counter
from pathlib import Path

from PIL import Image
from selenium import webdriver
from selenium.webdriver.common.by import By

from robinhood._config import build_config
from robinhood._rpc.client import RbcClient
from robinhood._units import MB
from robinhood._wire.reports import QuerySpan, Timeline, Traffic, WorkerReport, latency_bucket, pack_report
from robinhood._wire.round_summary import PartitionSummary, RoundSummary

PICTURE = Path(__file__).parents[1] / "docs" / "img" / "rbc-page.png"
LOAD_US = {"ads": 21_000, "catalog": 18_000, "reviews": 16_000, "sessions": 3000, "stock": 15_000}
SERVERS, SECONDS, REQUESTS, SLO_MS = 4, 55, 250, 150
# Scrolling lists are cut shorter than on the page, to keep the picture small.
SHORTEN = "for (const id of ['waterfalls', 'decisions']) document.getElementById(id).style.maxHeight = '200px'"


def report(second: int) -> WorkerReport:
    slowdown = 1 + 3.5 * max(0, 1 - abs(second - 32) / 16)
    means_us = LOAD_US | {"reviews": LOAD_US["reviews"] * slowdown}
    loads = [
        {name: int(mean * random.lognormvariate(0, 0.5)) for name, mean in means_us.items()} for _ in range(REQUESTS)
    ]
    names, words, timelines = list(LOAD_US), array("Q"), []
    for load in loads:
        blamed = max(load, key=load.__getitem__)
        total_us = load["sessions"] + load[blamed] + 900
        words.append(pack_report(total_us, 1 + names.index(blamed)))
        if total_us > 90_000:
            spans = (QuerySpan(name, 0 if name == "sessions" else load["sessions"], load[name], 4, 2) for name in names)
            queries = tuple(sorted(spans, key=lambda span: span.start_us))
            timelines.append(Timeline("slow", "GET /product/{id}", time.time_ns() // 1000, total_us, blamed, queries))
    traffic = {
        name: Traffic(400 * number, REQUESTS, loads=Counter(latency_bucket(load[name]) for load in loads))
        for number, name in enumerate(names, 1)
    }
    return WorkerReport(names, words.tobytes(), traffic, timelines)


def status(second: int) -> RoundSummary:
    gain_mb = 8 * min(max(second - 18, 0), 24)
    sizes_mb = dict.fromkeys(LOAD_US, 100 - gain_mb // 4) | {"reviews": 112 + gain_mb}
    partitions = tuple(
        PartitionSummary(name, (name,), size * MB, min(size, 30 if name == "sessions" else 270) * MB, size * MB)
        for name, size in sizes_mb.items()
    )
    if 18 < second <= 42:
        return RoundSummary(partitions, f"reviews has {min(2 * second + 20, 98)}% of the blocking count", 8 * MB)
    return RoundSummary(partitions, "the P99 is within the SLO")


def feed(address: str) -> None:
    settings = {"app": "shop", "memory": "512MB", "slo": f"{SLO_MS}ms", "interval": "2s", "rbc_server": address}
    clients = [RbcClient(build_config(settings, __file__), f"web-{number + 1}") for number in range(SERVERS)]
    start_s = time.monotonic()
    for second in range(SECONDS):
        time.sleep(max(0, start_s + second - time.monotonic()))
        for client in clients:
            client.send([report(second)])
            if second % 2 == 0:
                client.publish(status(second))
    for client in clients:
        client.close()


def screenshot(listening: dict[str, str]) -> bytes:
    options = webdriver.ChromeOptions()
    for argument in ("--headless", "--no-sandbox", "--hide-scrollbars", "--window-size=1280,1500"):
        options.add_argument(argument)
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as browser:
        browser.implicitly_wait(30)
        browser.get(listening["page"])
        feed(listening["grpc"])
        browser.find_element(By.CSS_SELECTOR, "[data-backend=reviews]").click()
        browser.find_element(By.CLASS_NAME, "request")
        browser.execute_script(SHORTEN)
        return browser.find_element(By.TAG_NAME, "body").screenshot_as_png


def main() -> None:
    random.seed(1)
    command = [sys.executable, "-m", "robinhood", "rbc-server", "--listen=127.0.0.1:0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as server:
        try:
            assert server.stderr is not None
            png = screenshot(json.loads(server.stderr.readline()))
        finally:
            server.terminate()
            server.communicate()
    PICTURE.parent.mkdir(exist_ok=True)
    Image.open(io.BytesIO(png)).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE).save(PICTURE, optimize=True)


if __name__ == "__main__":
    main()
