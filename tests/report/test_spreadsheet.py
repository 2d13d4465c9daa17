import codecs
import csv
from pathlib import Path

import pandas as pd

from tests.helpers import DAILY, summary, table, write

GUARDED = ["=1+1", "+44", "@SUM(A1)", "-2+3", "007", "1234567890123456", "1E5", "3-4", "MAR1"]
PLAIN = ["東京", 'say "hi", twice', "two\nlines", "</script><b>", "{{7*7}}", "-5", "12"]


def rows(folder="run"):
    with open(f"{folder}/assignments.csv", encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_every_value_stays_what_it_is(cli):
    names = GUARDED + PLAIN
    write("a.parquet", store=names * 3, ts=pd.date_range("2025-01-06", periods=3 * len(names), freq="47min"))
    pd.DataFrame({"store": names, "=name": names, "cluster": "old", "lon": -71.5}).to_parquet("roster.parquet")
    pd.DataFrame({"store": names, "label": ["=A1", "b"] * 8}).to_parquet("labels.parquet")
    cli(f"train a.parquet {DAILY} --roster roster.parquet --labels labels.parquet --out run")
    assert Path("run/assignments.csv").read_bytes().startswith(codecs.BOM_UTF8)
    written = rows()
    assert {row["store"] for row in written} == {*(f"'{name}" for name in GUARDED), *PLAIN}
    assert all(row["'=name"] == row["store"] and row["lon"] == "-71.5" for row in written)
    assert {row["true_label"] for row in written} == {"'=A1", "b"}


def test_it_agrees_with_the_run_and_the_closing_table(cli, retail):
    pd.read_csv(retail / "labels.csv").rename(columns={"label": "cluster"})[::-1].to_csv("roster.csv", index=False)
    out = cli(f"cluster {retail}/events {DAILY} -k 3 --roster roster.csv --per week --out run").out
    sheet, descriptions = pd.DataFrame(rows()), [group["description"] for group in summary("run")["groups"]]
    assert sheet.description.tolist() == [descriptions[number] for number in table("run").cluster]
    assert all(text in out for text in descriptions)
    kinds = pd.read_csv(retail / "labels.csv").set_index("store").label
    assert sheet["roster cluster"].astype(int).tolist() == kinds[sheet.store].tolist()


def test_rows_past_the_limit_are_not_left_out_in_silence(cli, retail, monkeypatch):
    monkeypatch.setattr("nhpp_dask.report.spreadsheet.MOST_ROWS", 50)
    assert "the first 50 rows" in cli(f"cluster {retail}/events {DAILY} -k 1 --out run").err
    assert len(rows()) == 50
