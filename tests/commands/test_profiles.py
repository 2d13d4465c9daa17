import numpy as np
import pandas as pd
import pytest

from nhpp_dask import load_run
from tests.helpers import table, write

LINE = "--id store --time ts --by shape -k 3 --no-report --profiles --out run"


@pytest.mark.parametrize(
    ("flags", "hours"),
    [("cluster --period day --auto", 24), ("nightly --period week --last 7d --as-of 2025-01-13", 168)],
)
def test_a_profile_follows_its_own_events_and_sums_to_its_level(cli, retail, flags, hours):
    cli(f"{flags} {retail}/events {LINE}")
    run, events = load_run("run"), pd.read_parquet(retail / "events")
    rates, periods = run.profiles.pivot(index="store", columns="t", values="rate"), 10 if hours == 24 else 1
    assert list(run.profiles) == ["store", "t", "rate"] and list(rates) == list(range(hours)) and rates.min().min() >= 0
    np.testing.assert_allclose(rates.sum(axis=1), run.assignments.events / periods)
    own = events[(events.store == run.assignments.store[run.assignments.events.idxmax()]) & (events.ts < "2025-01-13")]
    counted = np.bincount((own.ts.dt.hour + 24 * own.ts.dt.day_of_week) % hours, minlength=hours)
    assert np.corrcoef(counted, rates.loc[own.store.iloc[0]])[0, 1] > 0.95
    cli(f"predict {retail}/events --model run --profiles --no-report --out again")
    assert len(table("again", "profiles")) == 60 * hours


def test_a_late_opening_lowers_no_level(cli):
    write(
        "a.parquet",
        store=np.arange(3000) % 3,
        ts=pd.Timestamp("2025-01-06") + pd.to_timedelta(np.linspace(0, 10, 3000, False), "D"),
    )
    pd.DataFrame({"store": [0, 1, 2], "start": [None, None, "2025-01-11"]}).to_csv("roster.csv", index=False)
    cli(f"cluster a.parquet {LINE} -k 1 --period day --roster roster.csv")
    np.testing.assert_allclose(table("run", "profiles").groupby("store").rate.sum(), 100)


def test_what_cannot_be_made_is_refused_before_the_fit(cli, retail, monkeypatch):
    assert "needs --period" in cli(f"cluster nowhere {LINE} --period none", code=2).err
    monkeypatch.setattr("nhpp_dask.results.profiles.MOST_ROWS", 1000)
    error = cli(f"cluster {retail}/events {LINE} --period day", code=2).err
    assert "1,440 rows" in error and "fit: started" not in error
