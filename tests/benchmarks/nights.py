"""Nightly runs on Hubway and on simulated stores: planted faults, false alerts, and how steady the clusters are."""

import os
import tempfile
import warnings
from collections import Counter

import numpy as np
import pandas as pd

from nhpp_dask import run_job

HEADER = ("Trial", "Measure", "Result")
FAULTS = ("dead day", "stop at noon", "90% loss")
BUSY = 30  # trips a day
DAY = pd.Timedelta(days=1)


def trips():
    data = os.environ.get("NHPP_DATA")
    return data and pd.read_parquet(f"{data}/hubway/trips_2016.parquet").rename(columns={"starttime": "ts"})


def night(events, as_of, out=None, **options):
    window = events[events.ts.between(as_of - 28 * DAY, as_of)]
    options = {"id": "station", "time": "ts", "last": "28d", "force": True, "no_report": True, **options}
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        return run_job("nightly", window, as_of=as_of.date(), out=out or scratch, **options)


def planted_faults():
    """Every third night from May to November, each fault at three stations."""
    if (events := trips()) is None:
        return
    rng, named, planted, alerts, days = np.random.default_rng(0), Counter(), Counter(), Counter(), 0
    for as_of in pd.date_range("2016-05-02", "2016-11-30", freq="3D"):
        window = events[events.ts.between(as_of - 28 * DAY, as_of)]
        newest = window.ts >= as_of - DAY
        usual = window[~newest].groupby("station").size() / 27
        busy = usual.index[usual >= BUSY].intersection(window.station[newest])
        victims = dict(zip(FAULTS, rng.choice(busy, (3, 3), replace=False), strict=True))
        hit = dict(zip(FAULTS, (True, window.ts.dt.hour >= 12, rng.random(len(window)) < 0.9), strict=True))
        lost = np.any([window.station.isin(victims[fault]) & newest & hit[fault] for fault in FAULTS], axis=0)
        found = night(window[~lost], as_of, k=1).alerts
        for fault, stations in victims.items():
            named[fault] += np.isin(stations, found.station).sum()
            planted[fault] += len(stations)
        untouched = found[~found.station.isin(np.ravel(list(victims.values())))]
        alerts.update(np.where(untouched.since < untouched.day, "going on", "new"))
        days += len(usual) - 9
    for fault in FAULTS:
        yield (
            "Hubway, planted",
            f"Named the next morning: {fault}",
            f"{named[fault] / planted[fault]:.1%} of {planted[fault]}",
        )
    yield "Hubway, untouched", "Station-days with a new alert", f"{alerts['new'] / days:.2%} of {days:,}"
    yield "Hubway, untouched", "With one that goes on from an earlier day", f"{alerts['going on'] / days:.2%}"


def stores(seed, count=1000, days=29, own_noise=0.1):
    """Log-normal volumes, a weekday pattern for each store, and a common factor for each day."""
    rng = np.random.default_rng(seed)
    rates = 40 * rng.lognormal(0, 1, (count, 1)) * rng.lognormal(0, 0.15, (count, 7))[:, np.arange(days) % 7]
    counts = rng.poisson(rates * rng.lognormal(0, 0.3, days) * rng.lognormal(0, own_noise, (count, days)))
    store, day = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), days)
    hours = rng.normal(np.array([9, 13, 18])[store % 3], 2.5).clip(0, 23.99)
    return pd.DataFrame({"station": store, "ts": pd.Timestamp("2025-01-06") + pd.to_timedelta(24 * day + hours, "h")})


def false_alerts():
    for noise in (0.0, 0.1, 0.25):
        as_of = pd.Timestamp("2025-02-03")
        found = sum(len(night(stores(seed, own_noise=noise), as_of, k=1).alerts) for seed in range(10))
        yield f"Simulated, {noise:.0%} own noise", "Store-days with an alert", f"{found / 10_000:.2%} of 10,000"


def steadiness():
    if (events := trips()) is None:
        return
    for first in ("2016-11-12", "2016-07-01"):
        with tempfile.TemporaryDirectory() as out:
            runs = [night(events, as_of, out, k=4).assignments for as_of in pd.date_range(first, periods=21)]
        trial = f"Hubway, 21 nights from {first}"
        for column in ("cluster", "steady_cluster"):
            paths = pd.concat(runs).groupby("station")[column].agg(lambda own: own[own.diff() != 0].tolist())
            undone = sum(a == b for path in paths for a, b in zip(path, path[2:], strict=False))
            yield trial, f"Moves of `{column}`, and those undone", f"{sum(len(path) - 1 for path in paths)}, {undone}"
        yield trial, "The two agree", f"{pd.concat(runs).eval('cluster == steady_cluster').mean():.1%}"
