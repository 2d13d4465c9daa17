import gzip
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nhpp_dask import InputError, run_job
from nhpp_dask.events.files import listing, tables
from tests.helpers import summary, write


def till(receipts=1500, days=28, shift=0):
    """Line items of eight shops that are open from 08:00 to 20:00."""
    rng = np.random.default_rng(0)
    seconds = rng.integers(0, days, receipts) * 86400 + rng.integers(8 * 3600, 20 * 3600, receipts) + shift * 3600
    heads = pd.DataFrame({"ts": pd.Timestamp("2024-03-01") + pd.to_timedelta(np.sort(seconds), "s")})
    heads = heads.assign(doc=np.arange(receipts) + 100_000, shop=rng.integers(1, 9, receipts))
    lines = heads.loc[heads.index.repeat(rng.integers(1, 4, receipts))].reset_index(drop=True)
    return lines.assign(product=rng.integers(0, 50, len(lines)), price=rng.random(len(lines)).round(2))


def suggested(cli, path):
    """The output, and the summary of the run that its last line makes."""
    out = cli("inspect", path).out
    words = shlex.split(out.splitlines()[-1])
    assert words[:2] == ["nhpp-dask", "cluster"]
    cli("", *words[1:], "--no-report", "-k", "1", "--basis", "24")
    return out, summary(words[-1])


def spelt(spelling):
    return lambda t: t.assign(ts=t.ts.dt.strftime(spelling)).to_csv("a b.csv", index=False)


def split(t):
    return t.assign(Date=t.ts.dt.strftime("%d.%m.%Y"), Time=t.ts.dt.strftime("%H:%M:%S")).drop(columns="ts")


FORMS = {
    "parquet": lambda t: t.to_parquet("a b.csv"),
    "American": spelt("%m/%d/%Y %I:%M:%S %p"),
    "digits": spelt("%Y%m%d%H%M%S"),
    "two columns": lambda t: split(t).to_csv("a b.csv", index=False, sep=";", encoding="utf-8-sig"),
    "epoch": lambda t: t.assign(ts=t.ts.astype("datetime64[ms]").astype("int64")).to_csv("a b.csv", index=False),
    "no header": lambda t: t[["ts", "doc", "shop"]].to_csv("a b.csv", index=False, header=False),
    "padded title": lambda t: Path("a b.csv").write_text("Sales,,,,\n,,,,\n" + t.to_csv(index=False)),
    "gzip": lambda t: Path("a b.csv").write_bytes(gzip.compress(t.to_csv(index=False).encode())),
    "json": lambda t: t.to_json("a b.csv", orient="records", lines=True, date_format="iso"),
    "other times": lambda t: t.assign(loaded_at=t.ts.max()).iloc[:, ::-1].to_csv("a b.csv", index=False),
    "odd names": lambda t: t.rename(columns={"shop": "-shop's $(id)"}).to_csv("a b.csv", index=False),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_last_line_runs_and_counts_receipts_by_shop(cli, form):
    FORMS[form](till())
    out, run = suggested(cli, "a b.csv")
    assert (run["observations"], run["events"]) == (8, 1500)
    assert "from 2024-03-01 to 2024-03-28" in out
    assert "looks like UTC" not in out


@pytest.mark.parametrize("shift", [6, -9])
def test_a_clock_that_looks_like_utc_is_noted(cli, shift):
    till(shift=shift).to_parquet("a.parquet")
    assert "looks like UTC" in cli("inspect a.parquet").out


def test_without_an_id_days_are_compared(cli):
    till().drop(columns="shop").to_csv("a.csv", index=False)
    assert suggested(cli, "a.csv")[1]["observations"] == 28


def test_counts_by_date_and_hour(cli):
    t = till()
    hourly = t.groupby([t.shop, t.ts.dt.date.rename("date"), t.ts.dt.hour.rename("hour")]).size().rename("n")
    hourly.reset_index().to_csv("a.csv", index=False)
    _, run = suggested(cli, "a.csv")
    assert (run["events"], run["settings"]["resolution"]) == (len(t), "1h")


def test_an_unsettled_order_of_day_and_month_is_chosen_aloud(cli):
    spelt("%m/%d/%Y %H:%M:%S")(till(days=9))
    out, run = suggested(cli, "a b.csv")
    assert "whether the day or the month is first" in out
    assert run["window"]["end"].startswith("2024-03-10")


def test_a_bad_row_does_not_stop_the_command(cli):
    Path("a.csv").write_text(till().to_csv(index=False) + "soon,1,1,1,1\n")
    out, run = suggested(cli, "a.csv")
    assert "cannot be read" in out
    assert run["rows_left_out"]["unreadable"] == 1


def test_a_large_csv_is_sampled_to_its_end(cli):
    till(60_000, 200).to_csv("a.csv", index=False)
    out = cli("inspect a.csv").out
    assert "a sample of" in out
    assert "from 2024-03-01 to 2024-09-16" in out


def test_the_work_does_not_grow_with_the_store(cli, monkeypatch):
    for day, rows in till(days=60).groupby(lambda row: row // 50):
        write(f"events/store=s{day % 5}/{day:03d}.parquet", ts=rows.ts)
    opened, listed = set(), []
    monkeypatch.setattr("nhpp_dask.inspection.sample.MOST_LISTED", 20)
    monkeypatch.setattr(listing, "File", lambda *a, real=listing.File: listed.append(a) or real(*a))
    monkeypatch.setattr(
        tables, "read_parquet", lambda file, *a, real=tables.read_parquet: opened.add(file) or real(file, *a)
    )
    out = cli("inspect events").out
    assert len(listed) == 20 and len(opened) == 12
    assert "More than 20 files" in out and "--id store --time ts" in out


def test_no_times_is_said_with_the_columns(cli):
    write("a.parquet", shop=["a", "b"], colour=["red", "blue"])
    assert re.search(r"'colour' \(text, such as 'red'\).*--time-format", cli("inspect a.parquet", code=2).err)


def test_lacking_flags_are_named_at_once_with_the_columns(cli):
    till().to_csv("a.csv", index=False)
    said = cli("cluster a.csv", code=2).err
    assert all(word in said for word in ("--id", "--time", "--out", "'doc', 'shop'"))
    said = cli("cv a.csv --per day --out run", code=2).err
    assert "--time" in said and "--labels" in said and "--id" not in said
    assert "--time" in cli("cluster absent.csv", code=2).err
    with pytest.raises(InputError, match=r"Give time.*'doc', 'shop'"):
        run_job("cluster", till(), id="shop", k=2)
    assert run_job("inspect", "a.csv") == cli("inspect a.csv").out.rstrip()


def test_coordinates_are_noticed(cli):
    rng, rows = np.random.default_rng(0), till()
    rows = rows.assign(PickupLongitude=rng.normal(-74, 0.1, len(rows)), pickup_lat=rng.normal(40, 0.1, len(rows)))
    rows.to_csv("a.csv", index=False)
    assert "add --lon PickupLongitude --lat pickup_lat" in cli("inspect a.csv").out
    rows.drop(columns=["ts", "doc"]).to_csv("b.csv", index=False)
    words = shlex.split(cli("inspect b.csv").out.splitlines()[-1])
    cli("", *words[1:], "-k", 1, "--no-report")
    assert (summary(words[-1])["observations"], round(summary(words[-1])["box"][0])) == (8, -74)


def test_hours_named_t_go_with_the_date(cli):
    days = pd.date_range("2025-01-01", periods=20).date
    write("a.parquet", pd.DataFrame({"obs": np.repeat(days, 48), "t": np.arange(960) % 24}))
    assert "--per day --time obs --time t --resolution 1h --out" in cli("inspect a.parquet").out


def test_likely_marks_are_pointed_out(cli):
    t = till()
    t.assign(tender=np.array(["cash", "card", "voucher"])[np.arange(len(t)) % 7 % 3], same="x").to_csv(
        "a.csv", index=False
    )
    out = cli("inspect a.csv").out
    assert "--mark tender" in out and "--mark same" not in out and "--mark" not in out.splitlines()[-1]


def with_load_stamp(t):
    loaded = t.ts.dt.normalize() + pd.Timedelta("31h") + pd.to_timedelta(t.index % 60, "s")
    return split(t).assign(InDbDate=loaded).iloc[:, ::-1]


@pytest.mark.parametrize(
    ("change", "observations", "said"),
    [
        (with_load_stamp, 8, "If the events happened at those, give --time InDbDate"),
        (lambda t: split(t).assign(Time=t.ts.dt.hour * 100 + t.ts.dt.minute), 8, "--time-format %H%M"),
        (lambda t: t[["ts"]].assign(rh=20 + t.index * 37 % 71), 28, "--id rh  (71 values)"),
        (lambda t: t[["ts"]].assign(level=t.index // 50), 28, "--id level"),
        (lambda t: t[["ts"]].assign(place_=t.shop), 8, "In place of --id place_ (8 values)"),
        (
            lambda t: t.assign(geom=[f"POINT ({x} 41.{n})" for x, n in zip(t.price, t.doc, strict=True)]),
            8,
            "--point geom",
        ),
    ],
)
def test_columns_are_judged_by_their_values_and_doubts_are_said(cli, change, observations, said):
    change(till()).to_csv("a.csv", index=False)
    out, run = suggested(cli, "a.csv")
    assert run["observations"] == observations
    assert said in out
    assert "InDbDate" not in run["settings"]["time"]


@pytest.mark.parametrize("ids", [["shop"], []])
def test_one_row_for_each_hour_is_a_table_of_counts_whatever_their_name(cli, ids):
    t = till()
    hourly = t.groupby([*ids, t.ts.dt.floor("h")]).size().rename("kunden").reset_index()
    hourly.assign(temp=hourly.index % 30).to_csv("a.csv", index=False)
    assert suggested(cli, "a.csv")[1]["events"] == len(t)


def test_renamed_columns_get_an_alias_and_unlike_files_are_named(cli):
    Path("in").mkdir()
    t = till()
    t[t.doc < 100_700].rename(columns={"ts": "starttime", "shop": "branch"}).to_csv("in/2020.csv", index=False)
    t[t.doc >= 100_700].to_csv("in/2021.csv", index=False)
    out, run = suggested(cli, "in")
    assert "--alias starttime=ts --alias branch=shop" in out
    assert (run["observations"], run["events"]) == (8, 1500)
    split(t).to_csv("in/2021.csv", index=False)
    assert "2020.csv has 'starttime'" in cli("inspect in", code=2).err


def test_json_with_lists_and_with_objects_that_are_null_at_first_is_read(cli):
    rows = till().astype({"ts": str}).to_dict("records")
    lines = ({"before": {"note": "x"} if n % 2 else None, "tags": [n], "after": row} for n, row in enumerate(rows))
    pd.DataFrame(lines).to_json("a.json", orient="records", lines=True)
    out, run = suggested(cli, "a.json")
    assert "cannot be read" not in out
    assert run["events"] == 1500


def by_hour(t):
    return t.groupby([t.shop, t.ts.dt.floor("h")]).size().rename("n").reset_index()


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda t: by_hour(t).assign(ts=lambda h: h.ts.dt.strftime("%Y%m%d%H")), "--time-format %Y%m%d%H "),
        (lambda t: t[["shop"]].assign(zeitpunkt=t.ts.dt.strftime("%Y%m%d%H%M")), "--time zeitpunkt"),
        (lambda t: t[["shop"]].assign(wann=t.ts.astype("datetime64[s]").astype("int64")), "--time wann --time-unit s"),
        (lambda t: split(t).assign(Time=t.ts.dt.strftime("%H.%M")), "--time Date --time Time"),
        (lambda t: t[["shop"]].assign(pvm=t.ts.dt.date, klo=t.ts.dt.strftime("%H.%M")), "--time pvm --time klo"),
        (lambda t: t[["shop"]].assign(fecha=t.ts.dt.date, hora=t.ts.dt.hour), "--time fecha --time hora"),
        (lambda t: t[["shop"]].assign(дата=t.ts.dt.date, час=t.ts.dt.hour), "not sure that 'час' is the hour"),
        (lambda t: t[["ts"]].assign(action=np.array(list("abcde"))[t.index % 5], stop_id=t.shop), "--id stop_id"),
        (lambda t: t[["ts"]].assign(customer_age=t.doc % 61 + 18, till=t.shop), "--id till"),
    ],
)
def test_the_suggested_command_finds_the_shops_and_their_hours(cli, change, said):
    change(till()).to_csv("a.csv", index=False)
    out, run = suggested(cli, "a.csv")
    assert said in out
    assert (run["observations"], run["window"]["start"][:10], run["settings"]["period"]) == (8, "2024-03-01", "day")
    assert "08:00" <= run["groups"][0]["peak"] < "20:00"


def test_small_numbers_beside_dates_are_offered_as_hours_and_not_taken_for_them(cli):
    t = till()
    t[["shop"]].assign(fecha=t.ts.dt.date, unidades=1 + t.index % 4).to_csv("a.csv", index=False)
    out = cli("inspect a.csv").out
    assert "could be the hour of the day" in out and "--period week" in out.splitlines()[-1]


def test_the_sample_gets_the_stops_that_a_run_would(cli):
    t = till()
    t.assign(ts=t.ts.dt.strftime("%Y-%m-%d %I:%M:%S"), shop=t.shop.astype(str).replace("3", "n/a")).to_csv(
        "a.csv", index=False
    )
    out = cli("inspect a.csv").out
    error = cli(out.splitlines()[-1].removeprefix("nhpp-dask "), code=2).err
    stops = [line.removeprefix("- ") for line in out.splitlines() if line.startswith("- ")]
    assert [stop.split()[-1] for stop in stops] == ["placeholder_id.", "twelve_hour_clock."]
    assert "the command stops" in out and all(stop in error for stop in stops)
    assert "UTC" not in out
