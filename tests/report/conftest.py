import os
import shutil
from pathlib import Path

import pytest

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture(scope="module")
def browser():
    path = os.environ.get("NHPP_TEST_BROWSER") or shutil.which("chromium") or shutil.which("chromium-browser")
    if not path:
        pytest.skip("Chromium is not installed, so the report is not tested in a browser")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path, args=QUIET)


@pytest.fixture
def opened(browser):
    """Opens a run's report. By the end of the test it must have made no request, logged nothing and run no alert."""
    faults, pages = [], []

    def open_page(folder="run", width=1100, drawn="#member"):
        """A narrow window is a phone's, and takes taps."""
        address = (Path(folder) / "report.html").resolve().as_uri()
        phone = width < 640
        page = browser.new_page(viewport={"width": width, "height": 800}, has_touch=phone)
        pages.append(page)
        page.on("request", lambda request: request.url == address or faults.append(request.url))
        for event in ("console", "pageerror", "dialog"):
            page.on(event, faults.append)
        page.goto(address)
        page.wait_for_selector(f"{drawn} :is(svg, canvas)")
        return page

    yield open_page
    for page in pages:
        page.close()
    assert not faults
