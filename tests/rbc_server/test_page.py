"""The live page, in headless Chromium."""

import json
import shutil

import httpx
import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.support.select import Select

from robinhood._units import MB
from robinhood._wire.reports import QuerySpan, Timeline, Traffic
from robinhood._wire.round_summary import PartitionSummary, RoundSummary
from robinhood._wire.status import StaleServing
from tests.support.rbc import RbcServer, blocked_by, rbc_client, route_report, worker_report
from tests.support.waiting import eventually

MARKUP = '<img src=x onerror="document.title=1">&amp;'


@pytest.fixture(scope="module")
def browser():
    driver = shutil.which("chromedriver")
    assert driver, "chromedriver is not installed; `make test` installs it"
    options = webdriver.ChromeOptions()
    for argument in ("--headless", "--no-sandbox", "--disable-dev-shm-usage", "--window-size=1300,1200"):
        options.add_argument(argument)
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chromium:
        yield chromium


def text(browser, element_id):
    return browser.find_element(By.ID, element_id).text


def report_a_spike(client, backend, endpoint="/product"):
    queries = (QuerySpan("users", 0, 2000, hits=3), QuerySpan(backend, 2000, 240_000, hits=1, misses=4))
    slow = Timeline("slow", endpoint, 1_700_000_000_000_000, 250_000, backend, queries)
    traffic = {backend: Traffic(hits=30, misses=70), "users": Traffic(hits=99, misses=1)}
    client.send([worker_report(blocked_by(backend, slow_ms=200), traffic=traffic, timelines=[slow])])
    partitions = (
        PartitionSummary(backend, (backend,), 48 * MB, 47 * MB, 49 * MB, futile=True),
        PartitionSummary("users", ("users",), 16 * MB, 8 * MB, 15 * MB),
    )
    client.publish(RoundSummary(partitions, f"{backend} has 100% of the blocking count", moved_bytes=MB))


def test_the_page_follows_a_spike_and_loads_nothing_from_outside(browser, server, app):
    browser.get(f"{server.url}/?app={app}")
    eventually(lambda: "No controller" in text(browser, "waiting"))
    with rbc_client(server, app=app, slo="150ms") as client:
        report_a_spike(client, "catalog")
    eventually(lambda: "over the SLO of 150 ms" in text(browser, "tiles") and "48 MB" in text(browser, "memory"))
    assert "201 ms" in text(browser, "tiles")
    assert "catalog 100% 30%" in " ".join(text(browser, "backends").split())
    assert "Moved 1 MB on web-1, most to catalog" in text(browser, "decisions")
    assert "catalog blocks slow requests, but more memory does not help" in text(browser, "notices")
    eventually(lambda: browser.find_element(By.CSS_SELECTOR, "path.p99").get_attribute("d"))
    loaded = browser.execute_script("return performance.getEntriesByType('resource').map(entry => entry.name)")
    assert {url.startswith(server.url) for url in loaded} == {True}
    assert browser.get_log("browser") == []


def test_a_backends_slow_requests_open_as_waterfalls_and_save_as_otlp(browser, server, app, tmp_path):
    with rbc_client(server, app=app) as client:
        report_a_spike(client, "catalog")
        report_a_spike(client, "ads", "/banner")
    browser.execute_cdp_cmd("Browser.setDownloadBehavior", {"behavior": "allow", "downloadPath": str(tmp_path)})
    browser.get(f"{server.url}/?app={app}")
    eventually(lambda: browser.find_elements(By.CSS_SELECTOR, "[data-backend=catalog]"))[0].click()
    shown = eventually(lambda: text(browser, "waterfalls"))
    assert "250 ms /product" in shown
    assert "240 ms · 4 misses, 1 hit" in shown
    assert "/banner" not in shown
    whole, users, catalog = (bar.rect for bar in browser.find_elements(By.CSS_SELECTOR, "#waterfalls .track > div"))
    assert catalog["width"] / whole["width"] == pytest.approx(0.96, abs=0.01)
    assert catalog["x"] > users["x"]

    browser.find_element(By.ID, "slow-save").click()
    saved = tmp_path / "slow-requests.otlp.json"
    document = json.loads(eventually(lambda: saved.exists() and saved.read_text()))
    names = {
        span["name"] for part in document["resourceSpans"] for scope in part["scopeSpans"] for span in scope["spans"]
    }
    assert "/product" in names
    assert "/banner" not in names


def test_stale_serving_is_a_notice_and_a_metric_while_it_lasts(browser, server, app):
    partitions = (PartitionSummary("prices", ("prices",), MB, MB, MB),)
    with rbc_client(server, app=app) as client:
        client.publish(RoundSummary(partitions, "a reason", stale_if_slow={"prices": StaleServing(0.25, 120, 34)}))
        browser.get(f"{server.url}/?app={app}")
        notice = "prices is slow, so its expired entries are served on 1 app server: 120 a second, on average 34 s past"
        eventually(lambda: notice in text(browser, "notices"))
        assert f'fleet_stale_seconds{{app="{app}",backend="prices"}} 34.0' in httpx.get(f"{server.url}/metrics").text
        client.publish(RoundSummary(partitions, "a reason"))
        eventually(lambda: not text(browser, "notices"))


def report_a_slow_central_cache(client, errors=0):
    traffic = {"central": Traffic(hits=80, misses=20, errors=errors), "users": Traffic(hits=980, misses=20)}
    client.send([worker_report(blocked_by("central", slow_ms=200), traffic=traffic)])
    client.publish(RoundSummary((PartitionSummary("users", ("users",), MB, MB, MB),), "nothing to move", moved_bytes=0))


def test_the_central_cache_shows_its_hit_ratio_and_blame_and_is_not_said_to_need_memory(browser, server, app):
    with rbc_client(server, app=app, slo="150ms") as client:
        report_a_slow_central_cache(client)
    browser.get(f"{server.url}/?app={app}")
    eventually(lambda: "Central cache 80%" in " ".join(text(browser, "tiles").split()))
    assert "central 100% 80%" in " ".join(text(browser, "backends").split())
    assert "central is the central cache" in text(browser, "backends")
    assert text(browser, "notices").startswith("The central cache blocks most of the slow requests")
    assert "memory" not in text(browser, "notices")
    assert "central" not in text(browser, "memory")


def test_within_the_slo_only_the_central_caches_errors_are_a_notice(browser, server, app):
    with rbc_client(server, app=app, slo="1s") as client:
        report_a_slow_central_cache(client, errors=120)
    browser.get(f"{server.url}/?app={app}")
    eventually(lambda: "2 errors a second" in text(browser, "tiles"))
    assert "The central cache is failing" in text(browser, "notices")
    assert "blocks" not in text(browser, "notices")


def test_a_backend_that_is_named_central_and_has_a_partition_stays_a_backend(browser, server, app):
    with rbc_client(server, app=app) as client:
        report_a_spike(client, "central")
    browser.get(f"{server.url}/?app={app}")
    eventually(lambda: "central blocks slow requests, but more memory" in text(browser, "notices"))
    assert "central cache" not in text(browser, "live").lower()
    assert "undefined" not in text(browser, "live")


def test_route_splits_are_shown(browser, server, app):
    browser.get(f"{server.url}/?app={app}")
    with rbc_client(server, app=app) as client:
        shown = eventually(lambda: client.send([route_report("db")]) or text(browser, "splits"))
    assert "east → db" in shown
    assert "near · 100% · 5 ms" in shown


def test_users_text_stays_text(browser, server):
    with rbc_client(server, app=MARKUP, server_id=MARKUP, mode="observe") as client:
        report_a_spike(client, MARKUP, MARKUP)
    browser.get(server.url)
    eventually(lambda: MARKUP in text(browser, "apps"))
    Select(browser.find_element(By.ID, "apps")).select_by_visible_text(MARKUP)
    eventually(lambda: f"Would move 1 MB on {MARKUP}" in text(browser, "decisions"))
    eventually(lambda: browser.find_elements(By.CSS_SELECTOR, "#backends button"))[0].click()
    eventually(lambda: MARKUP in text(browser, "waterfalls"))
    assert browser.find_elements(By.CSS_SELECTOR, "main img") == []


def test_a_page_behind_a_token_works_and_says_when_the_server_is_away(browser, tmp_path):
    (tmp_path / "token").write_text("0123456789abcdef")
    with RbcServer("--token-file", tmp_path / "token") as server:
        browser.get(server.url.replace("//", "//anybody:0123456789abcdef@"))
        eventually(lambda: text(browser, "link") == "Live")
        server.kill()
        eventually(lambda: "No answer from the server" in text(browser, "link"))
        server.start()
        eventually(lambda: text(browser, "link") == "Live")
        browser.get("about:blank")
    assert any("ERR_" in entry["message"] for entry in browser.get_log("browser"))
