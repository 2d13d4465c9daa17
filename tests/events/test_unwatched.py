from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nhpp_dask import InputError, NHPPMixture, run_job
from nhpp_dask.simulate import FIRST_DAY, Chain
from tests.helpers import DAILY, events_by_id, exposures, left_out, reduced, summary, table, write

START = pd.Timestamp(FIRST_DAY)


@pytest.fixture(scope="module")
def chain():
    simulated = Chain(20, 20_000, kinds=1, noise=0, volume_spread=0)
    events = pa.concat_tables(next(simulated.day(day, 56)) for day in range(56)).to_pandas()
    return events.assign(day=(events.ts - START).dt.days)


@pytest.mark.parametrize("period", ["day", "week"])
@pytest.mark.parametrize("whose", ["everyone's", "each store's own"])
def test_with_a_fifth_of_the_days_removed_the_rates_are_the_same(chain, period, whose):
    gone = np.random.default_rng(1).random((20, 56)) < 0.2
    kept = chain[~gone[0 if whose == "everyone's" else chain.store.str[1:].astype(int) - 1, chain.day]]
    t = np.arange(0, 168, 0.05)

    def daily(events, **options):
        return NHPPMixture().fit(reduced(events, period=period, **options)).rate(t).reshape(7, -1).mean(axis=1)

    sampling_error = 1 / np.sqrt(len(kept) / (7 if period == "week" else 1))
    np.testing.assert_allclose(daily(kept, empty_days="unwatched"), daily(chain), rtol=3 * sampling_error)
    assert daily(kept, empty_days="zero").mean() < 0.9 * daily(chain).mean()


@given(
    spans=st.lists(st.tuples(st.sampled_from([None, "a", "b"]), st.integers(-9, 250), st.integers(1, 60)), max_size=5),
    days=st.sets(st.integers(1, 8)),
    period=st.sampled_from(["day", 31, None]),
    empty_days=st.sampled_from(["zero", "unwatched"]),
)
def test_exposure_and_events_match_a_count_of_the_hours_watched(spans, days, period, empty_days):
    """Over London's change of the clocks, with b opening late."""
    hours = pd.date_range("2024-03-26", "2024-04-05", freq="h", tz="Europe/London", inclusive="left")
    wall = hours.tz_localize(None)
    hour = np.asarray((wall - wall[0]) / pd.Timedelta("1h"))
    trading = {"a": np.isin(hour // 24, [0, *days, 9]), "b": hour >= 0, "c": hour >= 0}
    events = pd.concat(
        pd.DataFrame({"store": s, "ts": hours[rows] + pd.Timedelta("30min")}) for s, rows in trading.items()
    )
    watched = {"a": trading["a"] | (empty_days == "zero"), "b": hour >= 30, "c": hour >= 0}
    spans = [(owner, first, first + length) for owner, first, length in spans]
    for store in watched:
        for owner, first, last in spans:
            watched[store] = watched[store] & ~((hour >= first) & (hour < last) & (owner in (None, store)))
    outages = pd.DataFrame(spans, columns=["store", "start", "end"])
    outages[["start", "end"]] = outages[["start", "end"]].apply(lambda h: wall[0] + pd.to_timedelta(h, "h"))
    roster = pd.DataFrame({"store": list("abc"), "start": [None, wall[30], None]})
    window = {"start": "2024-03-26", "end": "2024-04-05", "period": period, "timezone": "Europe/London"}
    data = reduced(events, unwatched=outages, roster=roster, empty_days=empty_days, n_basis=12, **window)
    for store, found, count in zip(data.ids.store, exposures(data), events_by_id(data).values(), strict=True):
        rows = watched[store]
        if empty_days == "unwatched":
            rows = rows & np.isin(hour // 24, hour[rows & trading[store]] // 24)
        first = data.domain.to_basis(wall[rows].to_numpy().astype("datetime64[us]").astype(np.int64))
        np.testing.assert_allclose(found, data.domain.axis.exposure(first, first + 1).sum(axis=0), atol=1e-7)
        assert count == (rows & trading[store]).sum()
    assert data.account.rows_used + sum(left_out(data).values()) == len(events)


def test_empty_days_are_named_and_a_shut_weekday_is_not(cli, chain):
    write("a.parquet", chain[(chain.day % 7 != 6) & ~chain.day.isin([1, 8, 9, 10])])
    said = cli("cluster a.parquet --id store --time ts --period week -k 1 --out run").err
    named = "4 days have no events at all: 2025-01-07, 2025-01-14 to 2025-01-16."
    assert named in said and named in Path("run/report.html").read_text()
    assert summary("run")["empty_days"] == ["2025-01-07", "2025-01-14", "2025-01-15", "2025-01-16"]
    assert summary("run")["shut_weekdays"] == ["Sun"]
    cli("cluster a.parquet --id store --time ts --period week -k 1 --empty-days unwatched --no-report --out out")
    by_day = table("out", "rates").rate[:-1].groupby(table("out", "rates").t // 24).mean() / (20_000 / 56 / 24)
    np.testing.assert_allclose(by_day, [1] * 6 + [0], atol=0.02)


def test_days_that_are_empty_by_chance_raise_no_alarm(chain):
    sparse = chain.sample(70, random_state=0)
    data = reduced(sparse)
    assert (len(data.account.gaps.days) > 5, data.account.warnings) == (True, [])
    assert "empty by chance" in reduced(sparse, empty_days="unwatched").account.warnings[0]


def test_empty_days_give_opening_and_closing_dates(chain):
    events = chain[(chain.store != "S01") | chain.day.between(10, 29)]
    assert exposures(reduced(events, empty_days="unwatched")).sum(axis=1)[:2] == pytest.approx([20 * 24, 56 * 24])


def test_a_model_remembers_its_unwatched_time(cli, chain):
    write("a.parquet", chain[chain.day < 4])
    Path("gaps.csv").write_text("Outages, January\n\nFrom;To;Reason\n2025-01-07;2025-01-08;storm\n")
    cli(f"cluster a.parquet {DAILY} -k 1 --unwatched gaps.csv --out run")
    cli("predict a.parquet --model run --no-report --out again")
    assert summary("again")["rows_left_out"]["unwatched"] == (chain.day == 1).sum()
    assert summary("run")["warnings"] == []
    Path("gaps.csv").unlink()
    assert "--unwatched ''" in cli("predict a.parquet --model run --out third", code=2).err


def test_plain_numbers_can_be_unwatched():
    events = pd.DataFrame({"store": "a", "t": np.arange(0.05, 10, 0.1)})
    run = run_job(
        "cluster",
        events,
        id="store",
        time="t",
        start=0,
        end=10,
        k=1,
        basis=4,
        unwatched=pd.DataFrame({"start": [2], "end": [5]}),
    )
    assert (run.summary["events"], run.rates.rate.mean()) == (70, pytest.approx(10, rel=0.01))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("start,end\n2025-01-07,2025-01-07", "ends on the day after"),
        ("start,reason\n2025-01-07,storm", "no column 'end'"),
        ("", "empty file"),
        ("start,end\n1,2", "write start and end as dates"),
    ],
)
def test_bad_spans_are_refused(tmp_path, chain, content, message):
    (tmp_path / "gaps.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        reduced(chain[:99], unwatched=tmp_path / "gaps.csv")


def test_ids_that_are_not_understood_are_pointed_out(chain):
    def codes(**column):
        outages = pd.DataFrame({**column, "start": "2025-01-07", "end": "2025-01-08"})
        return [notice.code for notice in reduced(chain, unwatched=outages).account.notices]

    assert codes(shop=[chain.store[0]]) == ["no_id_column"]
    assert codes(store=["s01"]) == ["ids_without_events"]
    assert codes(ticket=["OPS-1"]) == []
