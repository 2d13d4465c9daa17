"""Time that nobody watched is found by default, and chance or habit is not taken for it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nhpp_dask import InputError, NHPPClassifier, NHPPMixture, load_model, reduce_events, run_job
from nhpp_dask.events.files import frames
from nhpp_dask.reduction import attendance
from tests.events.test_outcomes import MONDAY, SALES, codes, in_utc, run, saved, shops
from tests.helpers import exposures, reduced

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SIX_DAYS = SALES[SALES.day % 7 < 6]


def days_watched(events, **options):
    return np.round(exposures(reduced(events, id="shop", **options)).sum(axis=1) / 24, 2).tolist()


@given(first=st.integers(0, 27), length=st.integers(5, 14), everyone=st.booleans())
def test_a_silence_is_left_out_of_the_exposure(first, length, everyone):
    is_gone = SALES.day.between(first, first + length - 1) & (everyone | (SALES.shop == 0))
    left = 28 - SALES.day[is_gone].nunique()
    window = {"start": "2025-03-03", "end": "2025-03-31"}
    assert days_watched(SALES[~is_gone], **window) == [left] + [left if everyone else 28] * 7
    assert days_watched(SALES[~is_gone], empty_days="zero", **window) == [28] * 8


def test_a_weekday_off_stays_watched_except_within_a_longer_silence():
    window = {"start": "2025-03-03", "end": "2025-03-31"}
    assert days_watched(SIX_DAYS, **window) == days_watched(SALES[(SALES.shop > 0) | (SALES.day % 7 < 5)]) == [28] * 8
    assert days_watched(SIX_DAYS[SIX_DAYS.day // 7 != 1], **window) == [21] * 8
    assert days_watched(SIX_DAYS, start="2025-01-01", end="2025-03-31") == [28] * 8


def test_many_busy_members_are_followed_however_they_are_cut(monkeypatch):
    monkeypatch.setattr(attendance, "FEW", 2)
    monkeypatch.setattr(frames, "BATCH_ROWS", 700)
    events = SALES[(SALES.shop != 3) | (SALES.day < 10)].assign(till=lambda rows: rows.index % 2)
    assert days_watched(events, mark="till") == [56] * 3 + [20] + [56] * 4


@pytest.mark.parametrize("lines", [1, 9])
@pytest.mark.parametrize(("count", "daily"), [(1, 0.2), (1, 0.9), (12, 0.1), (400, 0.15)])
def test_customers_who_seldom_come_were_watched_throughout(count, daily, lines):
    visits = shops(count=count, days=364, daily=daily, seed=count)
    data = reduced(visits.loc[visits.index.repeat(lines)], id="shop")
    assert not {"empty_days", "partly_watched", "part_days"} & {notice.code for notice in data.account.notices}


def test_part_days_at_the_edges_are_found():
    events = shops(daily=100, days=8)
    events = events[events.ts.between("2025-03-03 13:00", "2025-03-10 13:00")]
    assert days_watched(events) == pytest.approx([7] * 8, abs=0.02)
    assert days_watched(events, accept=["part_days"]) == [8] * 8


def test_a_rate_for_time_that_nobody_watched_is_null_wherever_it_is_shown():
    result = run(SALES[SALES.day < 3], period="week", out="run", no_report=False)
    predicted = run_job("predict", SALES[SALES.day < 2], model="run")
    for rates in (result.rates, predicted.rates):
        assert rates.rate.isna().tolist() == rates.t.between(72, 168, inclusive="left").tolist()
    assert np.isnan(load_model("run").rate([36, 132])[0]).tolist() == [False, True]
    with pytest.raises(InputError, match="--accept other_days"):
        run_job("predict", SALES, model="run")


def test_a_members_own_silence_is_still_a_finding():
    events = SALES[(SALES.shop > 0) | (SALES.day < 24)]
    night = run(saved(a=events), "nightly", as_of="2025-03-31", last="28d", out="out")
    assert "partly_watched" in codes(night) and night.alerts.shop.tolist() == [0]
    compared = run(events, "compare", before="2025-03-03/2025-03-17", after="2025-03-17/2025-03-31")
    assert compared.summary["comparison"]["volume_ratio"] == pytest.approx(
        (events.day >= 14).sum() / (events.day < 14).sum()
    )


def test_predict_takes_the_new_events_own_span_members_and_clock():
    pd.DataFrame({"shop": range(7)}).to_csv("roster.csv", index=False)
    run(SALES[SALES.shop < 7], start="2025-03-03", end="2025-03-17", roster="roster.csv", out="run")
    with pytest.raises(InputError, match="--accept new_members"):
        run_job("predict", SALES, model="run")
    with pytest.raises(InputError, match="--accept other_clock"):
        run_job("predict", in_utc(SALES, "Europe/Paris"), model="run", roster="")
    assert run_job("predict", SALES, model="run", roster="").summary["events"] == len(SALES)
    assert codes(run_job("predict", SALES[SALES.day % 7 > 4][::150], model="run", roster="")) == []


def as_arrays(events):
    return [(own.ts - MONDAY).dt.total_seconds().to_numpy() / 3600 for _, own in events.groupby("shop")]


@pytest.mark.parametrize("days", [7, 28, 56])
def test_arrays_are_judged_on_their_own_span(days):
    kinds = np.arange(20) % 2
    old, new = (shops(20, length, 8 + 24 * kinds, seed=length + n) for n, length in enumerate((28, days)))
    classifier = NHPPClassifier(period=24).fit(as_arrays(old), kinds)
    mixture = NHPPMixture(2, by="rate").fit(reduce_events(old, id="shop", time="ts"))
    assert classifier.predict(as_arrays(new)).tolist() == kinds.tolist()
    assert mixture.predict(as_arrays(new)).tolist() == mixture.labels_.tolist()
