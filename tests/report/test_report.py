import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import PCA

from nhpp_dask import plot_run
from nhpp_dask.simulate import Chain
from tests.helpers import table, write
from tests.report.pages import page_data


@pytest.mark.filterwarnings("ignore:Glyph")
def test_labels_stay_text_in_the_figures(cli):
    chain, labels = Chain(24, 300, kinds=4), np.array(["<script>", "$x$", "東京", "_$\\frac{$ {{7*7}}"])
    store, hours = chain.draw()
    write("a.parquet", store=store, ts=hours)
    pd.DataFrame({"store": range(24), "label": labels[chain.kind]}).to_csv("labels.csv", index=False)
    cli("train a.parquet --id store --time ts --period 24 --by shape --labels labels.csv --out run")
    assert {group["title"] for group in page_data()["groups"]} == set(labels)
    for figure in plot_run("run").values():
        figure.savefig(io.BytesIO(), format="png")


@pytest.mark.parametrize("flags", ["--period week -k 2:4", "-k 3"])
def test_report_is_rebuilt_from_a_saved_run(cli, retail, flags):
    cli(f"cluster {retail}/events --id store --time ts --by shape --labels {retail}/labels.csv --out run {flags}")
    first = Path("run/report.html").read_text()
    Path("run/report.html").unlink()
    cli("report run")
    assert Path("run/report.html").read_text() == first
    assert re.search(r"<h1>60 stores in 3 groups", first)
    cli(f"predict {retail}/events --model run --out again")
    assert "saved model" in Path("again/report.html").read_text()


def test_the_map_and_the_spread_agree_with_plain_counts(cli):
    store, hours = Chain(90, 20_000, kinds=3, volume_spread=0).draw()
    write("a.parquet", store=store, ts=hours)
    cli("cluster a.parquet --id store --time ts --period 24 --by shape -k 3 --out run")
    data, counts = page_data(), np.histogram2d(store, hours, (90, 48), ((0, 90), (0, 24)))[0]
    shapes = counts / counts.mean(axis=1, keepdims=True)
    for drawn, expected in zip(data["members"]["places"], PCA(2).fit_transform(np.sqrt(shapes)).T, strict=True):
        assert abs(np.corrcoef(drawn, expected)[0, 1]) > 0.999
    expected = np.quantile(shapes[table("run").cluster == 0], [0.1, 0.9], axis=0)
    np.testing.assert_allclose(data["groups"][0]["spread"], expected, atol=0.08)


def test_a_large_run_holds_a_stated_sample_and_every_outlier(cli, monkeypatch):
    monkeypatch.setattr("nhpp_dask.results.members.SAMPLE", 50)
    store, hours = Chain(400, 500, kinds=2, volume_spread=0).draw()
    kept = (store % 100 > 0) | (hours < 14)
    write("a.parquet", store=store[kept], ts=pd.Timestamp("2025-01-06") + pd.to_timedelta(hours[kept], "h"))
    cli("cluster a.parquet --id store --time ts --period day --by shape -k 2 --out run")
    members = page_data()["members"]
    reasons = {members["id"][int(place)]: reason for place, reason in members["reasons"].items()}
    assert all(reasons[name] == "nothing after 14:00" for name in ("0", "100", "200", "300"))
    assert 50 <= len(members["id"]) < 60
    assert f"holds {len(members['id'])} of the 400 stores" in Path("run/report.html").read_text()


def test_ten_thousand_observations_fit_in_five_megabytes(cli):
    store, hours = Chain(10_000, 20, volume_spread=0).draw()
    names = np.array([f"{number:036d}" for number in range(10_000)])
    when = pd.Timestamp("2025-01-06") + pd.to_timedelta(hours + 24 * (np.arange(len(hours)) % 7), "h")
    write("a.parquet", store=names[store], ts=when)
    line = (
        "cluster a.parquet --id store --time ts --period week --no-auto --restarts 1 --max-iter 2 --overwrite --out run"
    )
    cli(f"{line} -k 20")
    assert len(page_data()["members"]["id"]) == 10_000 and Path("run/report.html").stat().st_size < 5_000_000
    write("a.parquet", store=np.char.add(names, "東" * 200)[store], ts=when)
    cli(f"{line} -k 200 --init random")
    assert Path("run/report.html").stat().st_size < 5_000_000
