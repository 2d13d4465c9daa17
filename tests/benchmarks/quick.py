"""The default fit on real data, in a few minutes. Run it before and after any change to the fit."""

import itertools
import tempfile
import time

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.ensemble import RandomForestClassifier
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import StratifiedGroupKFold, cross_val_score

from nhpp_dask import NHPPClassifier, NHPPMixture, run_job
from tests.benchmarks import real_sets
from tests.benchmarks.accuracy import DATA, needs_data

HEADER = ("Data", "Measure", "nhpp_dask", "KMeans or a forest", "Seconds")
NIGHTS = 8


def timed(function, *arguments):
    began = time.perf_counter()
    return function(*arguments), time.perf_counter() - began


def with_mean(measure, tasks, ours, theirs):
    rows = []
    for task in tasks:
        score, seconds = timed(ours, task)
        rows.append((score, theirs(task), seconds))
        yield task.name, measure, f"{score:.2f}", f"{rows[-1][1]:.2f}", f"{seconds:.1f}"
    score, other, seconds = np.mean(rows, axis=0)
    yield "**Mean**", measure, f"{score:.3f}", f"{other:.3f}", f"{seconds:.1f}"


def our_ari(task):
    return adjusted_rand_score(task.y, NHPPMixture(len(set(task.y))).fit_predict(task.reduced))


def kmeans_ari(task):
    found = KMeans(len(set(task.y)), n_init=10, random_state=0).fit_predict(np.sqrt(task.shares))
    return adjusted_rand_score(task.y, found)


def accuracy(model, X, task):
    """By three folds, which keep together the observations of one `group` or `person`."""
    groups = task.labels.get("group", task.labels.get("person", np.arange(len(task.y))))
    folds = StratifiedGroupKFold(3, shuffle=True, random_state=0).split(task.y, task.y, groups)
    return cross_val_score(model, X, task.y, cv=list(folds), error_score="raise").mean()


def our_accuracy(task):
    return accuracy(NHPPClassifier(), task.reduced, task)


def forest_accuracy(task):
    features = np.c_[task.shares, np.log(task.counts.sum(axis=1))]
    return accuracy(RandomForestClassifier(100, random_state=0), features, task)


def windows(events, first, days):
    for as_of in pd.date_range(first, periods=NIGHTS):
        yield as_of, events[events.t.between(as_of - pd.Timedelta(days=days), as_of, inclusive="left")]


def our_nights(events, first, days, k):
    options = {"id": "obs", "time": "t", "k": k, "last": f"{days}d", "force": True, "no_report": True}
    with tempfile.TemporaryDirectory() as out:
        runs = [
            run_job("nightly", own, as_of=day.date(), out=out, **options) for day, own in windows(events, first, days)
        ]
        return [run.assignments.set_index("obs").cluster for run in runs]


def kmeans_nights(events, first, days, k):
    """On the roots of the hourly shares, each night from the centres of the night before."""
    found, means = [], KMeans(k, n_init=10, random_state=0)
    for _, own in windows(events, first, days):
        shares = pd.crosstab(own.obs, own.t.dt.hour, normalize="index").reindex(columns=range(24), fill_value=0)
        found.append(pd.Series(means.fit_predict(np.sqrt(shares.to_numpy())), shares.index))
        means = KMeans(k, n_init=1, init=means.cluster_centers_)
    return found


def moved(nights):
    shares = [(after - before).dropna().ne(0).mean() for before, after in itertools.pairwise(nights)]
    return f"{np.mean(shares):.1%}, up to {max(shares):.1%}"


def nightly_moves():
    households = real_sets.groceries().rename(columns={"household": "obs"})[["obs", "t"]]
    stations = real_sets.trips(DATA)[["obs", "t"]]
    for name, events, first, days, ks in (
        ("Grocery households", households, "2017-09-30", 91, (2, 3, 4, 5)),
        ("Hubway stations", stations, "2016-07-01", 28, (2, 4)),
    ):
        for k in ks:
            ours, seconds = timed(our_nights, events, first, days, k)
            theirs = kmeans_nights(events, first, days, k)
            yield f"{name}, k = {k}", "Moved in a night", moved(ours), moved(theirs), f"{seconds / NIGHTS:.1f}"


@needs_data
def quick():
    labelled = list(real_sets.labelled(DATA))
    with_marks = list(real_sets.marked(DATA, with_marks=True))
    more = [*real_sets.marked(DATA, with_marks=False), *real_sets.derived(DATA)]
    yield from with_mean("ARI", [*labelled, *more, *with_marks], our_ari, kmeans_ari)
    yield from with_mean("Accuracy", labelled, our_accuracy, forest_accuracy)
    yield from nightly_moves()
