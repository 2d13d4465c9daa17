import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nhpp_dask import run_job
from nhpp_dask.analysis.description.scan import Scan
from nhpp_dask.model.domain import Domain
from nhpp_dask.results.descriptions import reason_for
from tests.helpers import write

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DAY, WEEK = Domain.circle(24, True, 96, 1), Domain.circle(168, True, 672, 1)


def drawn(rates, members=12):
    """A week of events, for so many stores with each rate."""
    rng, t = np.random.default_rng(0), np.arange(0, 168, 0.5)
    counts = rng.poisson(10 * np.repeat([rate(t + 0.25) for rate in rates], members, axis=0))
    store, slot = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), len(t))
    hours = (slot + rng.random(len(slot))) / 2
    return pd.DataFrame({"store": store, "t": hours, "ts": pd.Timestamp("2025-01-06") + pd.to_timedelta(hours, "h")})


def groups(*rates, **options):
    labels = pd.DataFrame({"store": range(12 * len(rates))}).assign(label=lambda frame: frame.store // 12)
    options = {"time": "ts", "period": "day", "by": "shape", **options}
    return run_job("train", drawn(rates), id="store", labels=labels, **options).summary["groups"]


def said(*rates, **options):
    return [re.sub(r"[\d.]+%", "N", group["description"]) for group in groups(*rates, **options)]


def shop(t):
    return 1.0 * ((t % 24 > 6) & (t % 24 < 22))


def rush(first, last):
    return lambda t: shop(t) * (1 + 1.5 * ((t % 24 > first) & (t % 24 < last)))


def test_when_it_is_busy_comes_first_and_a_comparison_is_worded_as_one():
    early, plain = said(rush(7.5, 9), shop)
    assert early == "busiest at 07:30-09:00; more of its events at 07:30-09:00 than the others, N against N"
    assert plain == "busiest at 06:00-22:00; less of its events at 07:30-09:00 than the others, N against N"


def test_more_than_the_others_is_not_called_busy():
    late, _ = said(lambda t: rush(8, 9)(t) + 0.3 * (1 - shop(t)), rush(8, 9))
    assert re.fullmatch(
        r"busiest at 08:00-09:00; more of its events at 22:.0-0[56]:.0 than the others, N against N", late
    )


def test_a_claim_names_the_days_on_which_it_holds():
    def office(t):
        return np.where(t < 120, rush(7, 9)(t), shop(t))

    commuters, _ = said(office, shop, period="week")
    assert commuters.startswith("busiest at 07:00-09:00 on weekdays; more of its events at 07:00-09:00 on weekdays")
    assert "less of its events on Sundays than" in said(lambda t: shop(t) * (t < 144), shop, period="week")[0]


def test_plain_hours_read_as_a_clock():
    early, _ = groups(rush(17, 18), shop, time="t", period=24)
    assert re.fullmatch(r"17:\d\d", early["peak"]) and early["description"].startswith("busiest at 17:00-18:00")


def test_volume_counts_by_rate_only():
    small, large = said(shop, lambda t: 3 * shop(t), by="rate")
    assert small.endswith("N as busy as the others; otherwise much like the others") and "3.0 times as busy" in large
    assert said(shop, lambda t: 3 * shop(t)) == ["busiest at 06:00-22:00; much like the others"] * 2
    assert said(np.ones_like, np.ones_like) == ["no clear peak; much like the others"] * 2


@pytest.mark.parametrize(
    ("domain", "factor", "reason"),
    [
        (DAY, lambda t: t < 14, "nothing after 14:00"),
        (DAY, lambda t: np.where(t < 14, 1, 0.005), "almost nothing after 14:00"),
        (DAY, lambda t: t > 10, "nothing before 10:00"),
        (DAY, lambda t: (t < 12) | (t > 14), "nothing at 12:00-14:00"),
        (DAY, lambda t: 1 + 4 * ((t > 20) & (t < 21)), "about 25% of its events at 20:00-21:00, against the usual 6%"),
        (WEEK, lambda t: t < 120, "nothing at weekends"),
        (WEEK, lambda t: t % 24 < 14, "nothing after 14:00"),
        (DAY, lambda t: 1, ""),
    ],
)
def test_outliers_reasons(domain, factor, reason):
    scan = Scan.of(domain)
    t = scan.bins.centres
    assert reason_for(np.random.default_rng(0).poisson(5000 * shop(t) * factor(t)), shop(t), scan) == reason


@pytest.mark.parametrize("shuffled", [False, True])
def test_weekdays_that_share_a_cluster_are_told(cli, shuffled):
    rng = np.random.default_rng(0)
    late = rng.permutation(84) % 7 == 6 if shuffled else np.arange(84) % 7 == 6
    day = np.repeat(np.arange(84), 100)
    write(
        "a.parquet",
        ts=pd.Timestamp("2025-01-06") + pd.to_timedelta(24 * day + rng.normal(11 + 3 * late[day], 1.5), "h"),
    )
    out = cli("cluster a.parquet --time ts --per day --by shape -k 2 --out run").out
    assert bool(re.search(r"12 of 12 Sundays are in .* \(group 1\), against 0% of the other days", out)) != shuffled
    assert ("Sunday: " in out) == ("weekdays differ" in out) != shuffled
    assert ("(group " in out) != shuffled and "By the calendar" in Path("run/report.html").read_text()


def test_a_roster_column_counts_once_for_each_store(cli, retail):
    """With --per a store's days are not so many witnesses."""
    roster = pd.read_csv(retail / "labels.csv").assign(random=np.random.default_rng(0).permutation(list("abcd") * 15))
    roster.rename(columns={"label": "kind"}).to_csv("roster.csv", index=False)
    cli(f"cluster {retail}/events --id store --time ts --per day --by shape -k 3 --roster roster.csv --out run")
    assert set(re.findall(r"is “(.*?)” \([\d.]+%\) are in", Path("run/report.html").read_text())) == {"0", "1", "2"}


@pytest.mark.parametrize(
    ("period", "days", "warned"), [("day", (11, 13), True), ("day", (6, 14), False), ("week", (11, 13), False)]
)
def test_predict_stops_on_other_kinds_of_day(cli, retail, period, days, warned):
    cli(f"cluster {retail}/events --id store --time ts --period {period} --by shape -k 3 --no-report --out run")
    window = f"--start 2025-01-{days[0]:02} --end 2025-01-{days[1]}"
    result = cli(f"predict {retail}/events --model run {window} --out new", code=2 if warned else 0)
    assert ("these events cover (Sat, Sun)" in result.err) == warned == ("kinds of day" in result.err)


def test_skipping_is_advised_only_for_a_few_rows(cli):
    frame = drawn([shop], members=2)
    for value, advised in ((np.where(frame.index == 5, 2.5, 2), True), (frame.t.round(1), False)):
        write("a.parquet", frame.assign(value=value))
        error = cli("cluster a.parquet --id store --time ts --count value -k 1 --out run", code=2).err
        assert ("--bad-rows skip" in error) == advised and "not an amount" in error
