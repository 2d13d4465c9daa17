import re
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

from tests.helpers import ROOT, table

PAGES = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("deploy/*/*.md")]


def blocks(page):
    return re.findall(r"```(sh|text)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def words(command):
    return shlex.split(command.replace("\\\n", ""), comments=True)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_first_command_of_the_readme_needs_only_the_events(cli, retail):
    command = blocks("README.md")[0][1].splitlines()[-1]
    cli("", *words(command.replace("EVENTS", str(retail / "events")))[1:])
    assert adjusted_rand_score(pd.read_csv(retail / "labels.csv").label, table("run").cluster) == 1


def test_the_readme_shows_all_that_its_real_example_prints(cli):
    *_, (_, fetching), (_, command), (_, shown) = blocks("README.md")
    subprocess.run([sys.executable, *words(fetching.splitlines()[-1])[1:]], check=True)
    result = cli("", *words(command)[1:])
    warnings = re.findall(r"warning: .*\n", result.err)
    assert "".join(warnings) + result.out.partition("\nResults are in")[0] == shown


def test_the_walk_through_runs_and_prints_what_it_shows(cli):
    printed = ""
    for kind, block in blocks("docs/walkthrough.md"):
        if kind == "text":
            assert block in printed
        else:
            printed = cli("", *words(block)[1:]).out
    assert adjusted_rand_score(pd.read_csv("shop/labels.csv").label, table("placed").cluster) > 0.95
    report = Path("run/report.html").read_text()
    assert "nothing after 14:00" in report
    assert re.search(r"whose Setting is “station” \(\d+%\) are in .* \(group 0\)", report)
