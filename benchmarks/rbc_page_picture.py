"""Takes docs/img/rbc-page.png: the RBC server's page in the middle of the two-sites scenario's spike.

python benchmarks/rbc_page_picture.py
"""

import io
import json
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from PIL import Image
from selenium import webdriver
from selenium.webdriver.common.by import By

PICTURE = Path(__file__).parents[1] / "docs" / "img" / "rbc-page.png"
EXPERIMENT = ["experiment", "two-sites", "--policy=adaptive", "--router=dealer"]
INTO_THE_SPIKE_S = 44
WIDTH = 1280
# Scrolling lists are cut shorter than on the page, to keep the picture small.
SHORTEN = "for (const id of ['waterfalls', 'decisions']) document.getElementById(id).style.maxHeight = '190px'"


def page_url(out: Path, experiment: "subprocess.Popen[bytes]") -> str:
    while experiment.poll() is None:
        for log in out.glob("*/rbc-server.log"):
            if line := log.read_text().partition("\n")[0]:
                return str(json.loads(line)["page"])
        time.sleep(0.2)
    sys.exit("the experiment ended before its RBC server had started")


def screenshot(url: str) -> bytes:
    options = webdriver.ChromeOptions()
    for argument in ("--headless", "--no-sandbox", "--hide-scrollbars", f"--window-size={WIDTH},1800"):
        options.add_argument(argument)
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as browser:
        browser.implicitly_wait(10)
        browser.get(url)
        browser.find_element(By.CSS_SELECTOR, "#backends button").click()
        browser.find_element(By.CLASS_NAME, "request")
        browser.execute_script(SHORTEN)
        return browser.find_element(By.TAG_NAME, "body").screenshot_as_png


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "run")
        with subprocess.Popen([sys.executable, "-m", "robinhood", *EXPERIMENT, f"--out={out}"]) as experiment:
            try:
                url = page_url(out, experiment)
                time.sleep(INTO_THE_SPIKE_S)
                png = screenshot(url)
            finally:
                experiment.send_signal(signal.SIGINT)
    PICTURE.parent.mkdir(exist_ok=True)
    Image.open(io.BytesIO(png)).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(PICTURE, optimize=True)


if __name__ == "__main__":
    main()
