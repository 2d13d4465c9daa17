import re
import shlex
from pathlib import Path

import pandas as pd
from sklearn.metrics import adjusted_rand_score

from tests.helpers import ROOT, table


def test_the_walk_through_runs_and_prints_what_it_shows(cli):
    page, printed = (ROOT / "docs/walkthrough.md").read_text(), ""
    for kind, block in re.findall(r"```(sh|text)\n(.*?)```", page, re.DOTALL):
        if kind == "text":
            assert block in printed
        else:
            printed = cli("", *shlex.split(block.replace("\\\n", ""))[1:]).out
    assert adjusted_rand_score(pd.read_csv("shop/labels.csv").label, table("placed").cluster) > 0.95
    report = Path("run/report.html").read_text()
    assert "nothing after 14:00" in report
    assert re.search(r"whose Setting is “station” \(\d+%\) are in .* \(group 0\)", report)
    assert all((ROOT / "docs" / name).exists() for name in re.findall(r"\((pictures/.*?)\)", page))
