"""Profiles on later weeks of real logs, and what they cost."""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from nhpp_dask import run_job
from tests.benchmarks import real_sets
from tests.benchmarks.nights import trips

HEADER = ("Log", "Period", "KMeans", "Groups", "Own histogram", "Tuned own histogram", "Profiles")
HELD_OUT = 28  # days
BLURS = (0, 0.5, 0.75, 1, 1.5, 2, 3)
SHRINKAGES = 2.0 ** np.arange(9)
ACCEPTED = ["night_peak", "midnight", "utc_clock"]


def _stretches():
    """A name, the events as id and ts, the first day, and the days that are fitted."""
    baskets = real_sets.groceries().rename(columns={"t": "ts"})
    households = baskets.rename(columns={"household": "id"})
    yield "Grocery households, 39 weeks", households, "2017-01-02", 273
    yield "Grocery households, 13 weeks", households, "2017-01-02", 91
    yield "Grocery households, 2 weeks", households, "2017-03-06", 14
    yield "Grocery households, 1 week", households, "2017-06-05", 7
    yield "Grocery stores, 13 weeks", baskets.rename(columns={"store": "id"}), "2017-01-02", 91
    if data := os.environ.get("NHPP_DATA"):
        yield "Hubway stations, 8 weeks", trips().rename(columns={"station": "id"}), "2016-05-02", 56
        till = pd.read_csv(Path(data, "bakery/till.csv"))
        items = pd.DataFrame({"id": till.Item, "ts": pd.to_datetime(till.Date + " " + till.Time)})
        yield "The bakery's items, 12 weeks", items[items.id != "NONE"], "2016-10-31", 84


def _by_hour(events, ids, hours):
    counts = pd.crosstab(events.id, (events.ts.dt.hour + 24 * events.ts.dt.day_of_week) % hours)
    return counts.reindex(index=ids, columns=range(hours), fill_value=0).to_numpy()


def _best_histogram(known, later):
    """The score of an own histogram, with the blur and the shrinkage that do best on the held-out days themselves."""
    hours = known.shape[1]
    apart = np.abs(np.arange(hours)[:, None] - np.arange(hours))
    apart = np.minimum(apart, hours - apart)
    common, scores = (known.sum(axis=0) + 0.5) / (known.sum() + 0.5 * hours), []
    for blur in BLURS:
        kernel = np.exp(-0.5 * (apart / blur) ** 2) if blur else np.eye(hours)
        blurred = known @ (kernel / kernel.sum(axis=1, keepdims=True))
        for shrinkage in SHRINKAGES:
            shares = (blurred + shrinkage * common) / (known.sum(axis=1, keepdims=True) + shrinkage)
            scores.append((later * np.log(shares)).sum() / later.sum())
    return max(scores)


def real_profiles():
    """Nats an event that each method gains over one histogram for everyone."""
    found = []
    for name, events, first, days in _stretches():
        cut = pd.Timestamp(first) + pd.Timedelta(days=days)
        events = events.loc[events.ts.between(first, cut + pd.Timedelta(days=HELD_OUT), "left"), ["id", "ts"]]
        known, later = events[events.ts < cut], events[events.ts >= cut]
        for period, hours in (("day", 24), ("week", 168)):
            with warnings.catch_warnings(action="ignore"):
                settings = {"period": period, "k": 4, "holdout": f"{HELD_OUT}d", "accept": ACCEPTED}
                run = run_job("cluster", events, id="id", time="ts", **settings)
            scores = {own["method"]: own["log_likelihood"] for own in run.summary["holdout"]["methods"]}
            scores["tuned"] = _best_histogram(*(_by_hour(own, known.id.unique(), hours) for own in (known, later)))
            methods = ("kmeans", "groups", "own_histogram", "tuned", "profiles")
            found.append([scores[method] - scores["everyone"] for method in methods])
            yield name, period, *(f"{gain:.3f}" for gain in found[-1])
    means = np.mean(found, axis=0)
    yield "Mean", "", *(f"{gain:.3f}" for gain in means[:-1]), f"{means[-1]:.3f}, or {means[-1] / means[-2]:.2f}× tuned"
