"""The documentation site in a browser, used as by someone who wants to cite a claim."""

import os
import shutil
import subprocess
import sys
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest
from projects import wait_until
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys

from thesis_lib._core.paths import PROJECT_ROOT

CHROMIUM_PATH = shutil.which("chromium") or shutil.which("google-chrome")
DRIVER_PATH = shutil.which("chromedriver")
CHROMIUM_ARGUMENTS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--window-size=1000,800",
]
IS_IN_VIEWPORT_SCRIPT = (
    "const box = arguments[0].getBoundingClientRect(); return 0 <= box.top && box.top < 700"
)


@pytest.fixture
def site_url():
    """Build the site, and serve it on a free loopback port."""
    subprocess.run([sys.executable, "make.py", "site", "VENV="], cwd=PROJECT_ROOT, check=True)
    handler = partial(SimpleHTTPRequestHandler, directory=PROJECT_ROOT / "build/site")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture
def browser(tmp_path):
    """Start a headless Chromium that downloads to `tmp_path`."""
    options = webdriver.ChromeOptions()
    options.binary_location = CHROMIUM_PATH
    for argument in CHROMIUM_ARGUMENTS:
        options.add_argument(argument)
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    if is_root:
        options.add_argument("--no-sandbox")
    options.add_experimental_option("prefs", {"download.default_directory": str(tmp_path)})
    with webdriver.Chrome(options, webdriver.ChromeService(DRIVER_PATH)) as driver:
        driver.implicitly_wait(20)
        yield driver


@pytest.mark.end_to_end
@pytest.mark.skipif(
    not (CHROMIUM_PATH and DRIVER_PATH), reason="requires chromium and chromium-driver"
)
def test_keyboard_navigation_from_findings_to_claim_table_and_slider(site_url, browser, tmp_path):
    def find_element(selector):
        return browser.find_element("css selector", selector)

    browser.get(f"{site_url}/docs/findings.html")
    browser.find_element("link text", "3-costs").send_keys(Keys.ENTER)
    claim = find_element("#claim-3-costs .claim")
    wait_until(lambda: browser.execute_script(IS_IN_VIEWPORT_SCRIPT, claim), timeout=20)
    assert "Table 3.4" in claim.text
    assert "rastrigin-10" in claim.get_attribute("textContent")

    find_element("a[download][href$='table_3_4.csv']").send_keys(Keys.ENTER)
    download_path = tmp_path / "table_3_4.csv"
    wait_until(download_path.exists, timeout=20)
    assert download_path.read_bytes() == (PROJECT_ROOT / "data/results/table_3_4.csv").read_bytes()

    slider = find_element("input[type=range]")
    image = find_element("label + img")
    initial_url = image.get_attribute("src")
    slider.send_keys(Keys.RIGHT)
    assert image.get_attribute("src") != initial_url
    assert find_element("label:has(input[type=range])").text == "M = 16"
    slider.send_keys(Keys.LEFT)
    assert image.get_attribute("src") == initial_url

    ActionChains(browser).send_keys("c").perform()
    assert find_element("#__toc").is_selected()
    browser.switch_to.active_element.send_keys(Keys.ENTER)
    assert not find_element("#__toc").is_selected()

    browser.get(f"{site_url}/search.html?q=3.4")
    assert find_element("#anchors-found a").get_attribute("href").endswith("hqsm.html#table-3-4")
