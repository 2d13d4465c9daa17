"""The first look and the report, at size."""

import os
import shutil
import tempfile
import time
from pathlib import Path

from tests.benchmarks import stores
from tests.benchmarks.measure import STANDARD, in_turns, process
from tests.helpers import COMMAND, summary

HEADER = ("Store", "`inspect`", "Report stage", "Page", "Usable after")


def _until_usable(path):
    from playwright.sync_api import sync_playwright

    if not (browser := os.environ.get("NHPP_TEST_BROWSER") or shutil.which("chromium")):
        return "no Chromium"
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=browser, args=["--disable-background-networking"]).new_page()
        began = time.perf_counter()
        page.goto(path.as_uri())
        page.click("#search")
        page.keyboard.type("77")
        page.click("#table tbody tr")
        page.wait_for_selector("#member svg")
        return f"{time.perf_counter() - began:.1f} s"


def report():
    for name, paths in (("10,000 stores by day", stores.standard()[0]), ("A million customers", stores.customers())):
        (looked,) = in_turns(lambda paths=paths: process([*COMMAND, "inspect", *paths]))
        with tempfile.TemporaryDirectory() as out:
            process([*COMMAND, "cluster", *paths, *STANDARD.split(), "--out", out])
            page, seconds = Path(out, "report.html"), summary(out)["seconds"]["report"]
            yield (
                name,
                f"{looked.seconds:.1f} s",
                f"{seconds:.1f} s",
                f"{page.stat().st_size / 1e6:.1f} MB",
                _until_usable(page),
            )
