"""What the browser tests do to a page, and ask of it."""

import json
import re
from pathlib import Path

from axe_playwright_python.sync_playwright import Axe

AWKWARD = ["</script><b>bold", "{{7*7}}", "東京駅前", "W" * 200, "<!--<script>", '"><img src=x onerror=alert(1)>']
TYPED = 4  # characters at the end of a search. The rest of a long one is pasted
CUT_OFF = """() => [...document.querySelectorAll("body :not(input)")].filter((node) => {
    if (!node.checkVisibility()) return false;
    const box = node.getBoundingClientRect(), frame = node.ownerSVGElement?.getBoundingClientRect();
    if (frame) return node.tagName === "text" && (box.left < frame.left - 1 || box.right > frame.right + 1);
    return box.width && (box.right > innerWidth || node.scrollWidth > node.clientWidth + 1 && node.clientWidth);
}).map((node) => node.outerHTML.slice(0, 120))"""
IN_VIEW = """(node) => {
    const box = node.getBoundingClientRect();
    return box.top >= -1 && box.left >= 0 && box.bottom <= innerHeight + 1 && box.right <= innerWidth;
}"""


def page_data(folder="run"):
    page = Path(folder, "report.html").read_text(encoding="utf-8")
    return json.loads(re.search(r'id="data">(.*?)</script>', page)[1])


def column(page, number):
    return page.locator(f"#table tbody td:nth-child({number})").all_inner_texts()


def search(page, text):
    page.click("#search")
    page.keyboard.press("ControlOrMeta+A")
    page.keyboard.press("Delete")
    page.keyboard.insert_text(text[:-TYPED])
    page.keyboard.type(text[-TYPED:])


def in_view(page, selector):
    return page.eval_on_selector(selector, IN_VIEW)


def serious_faults(page):
    """By axe-core."""
    found = Axe().run(page).response["violations"]
    return [(one["id"], one["nodes"][0]["html"]) for one in found if one["impact"] in ("serious", "critical")]
