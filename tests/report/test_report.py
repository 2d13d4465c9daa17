import io
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nhpp_dask import plot_run
from nhpp_dask.simulate import Chain
from tests.helpers import write

AWKWARD = ["<script>alert(1)</script>", "$x$", "東京", "_$\\frac{$ {{7*7}}"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text, self.drawn, self.depth = set(), [], [], [], 0
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.depth += tag == "svg"
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]

    def handle_endtag(self, tag):
        self.depth -= tag == "svg"

    def handle_data(self, data):
        (self.drawn if self.depth else self.text).append(data)


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize("line", ["train", "cv --repeats 2"])
def test_ids_and_labels_stay_text_in_the_page_and_its_plots(cli, line):
    chain = Chain(24, 300, kinds=4)
    store, hours = chain.draw()
    names = np.array([f"<img src=x>{n}" for n in range(24)])
    write("a.parquet", store=names[store], ts=hours)
    pd.DataFrame({"store": names, "label": np.array(AWKWARD)[chain.kind]}).to_csv("labels.csv", index=False)
    cli(f"{line} a.parquet --id store --time ts --period 24 --by shape --labels labels.csv --out run")
    page = Page("run/report.html")
    assert not page.tags & {"script", "img", "link", "iframe"}
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert "<img src=x>" in "".join(page.text)
    assert all(label in "".join(page.text) and f"{label} (6)" in page.drawn for label in AWKWARD)
    for figure in plot_run("run").values():
        figure.savefig(io.BytesIO(), format="png")


@pytest.mark.parametrize("flags", ["--period week -k 2:4", "-k 3"])
def test_report_is_rebuilt_from_a_saved_run(cli, retail, flags):
    cli(f"cluster {retail}/events --id store --time ts --by shape --labels {retail}/labels.csv --out run {flags}")
    first = Path("run/report.html").read_text()
    Path("run/report.html").unlink()
    cli("report run")
    assert Path("run/report.html").read_text() == first
    assert re.search(r"<h1>60 observations in 3 clusters", first)
    cli(f"predict {retail}/events --model run --out again")
    assert "saved model" in Path("again/report.html").read_text()


def test_size_is_bounded_for_many_clusters_and_a_large_basis(cli):
    store, hours = Chain(3000, 30).draw()
    write("a.parquet", store=store, ts=hours)
    cli("cluster a.parquet --id store --time ts -k 40 --basis 600 --refine 2 --restarts 1 --max-iter 2 --out run")
    assert Path("run/report.html").stat().st_size < 2_000_000
