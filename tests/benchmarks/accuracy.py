"""The default fit on real labelled sets and on simulations, beside the usual alternatives."""

import os
import time
import warnings

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import RepeatedStratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from nhpp_dask import NHPPClassifier, NHPPMixture, reduce_events, run_job
from nhpp_dask.simulate import Chain
from tests.benchmarks import real_sets

DATA = os.environ.get("NHPP_DATA")
CLASSIFYING = ("Accuracy / log loss", "Default", "--no-auto", "Logistic regression", "Random forest")
IN_SPACE = ("In space, by shape", "Default", "--no-auto", "Logistic regression", "Random forest")
CLUSTERING = (
    "Adjusted Rand index",
    "By rate",
    "By shape",
    "--no-auto, by rate",
    "--no-auto, by shape",
    "KMeans",
    "KMeans on roots",
)
CHOOSING = ("By shape", "Labels", "k given", "k chosen", "Gaussians, k given", "Gaussians by BIC")
REPEATING = ("Hubway, odd against even weeks", "Default", "--no-auto", "KMeans", "KMeans on roots")
SIMULATED = (
    "Median events",
    "Own pattern",
    "Overlap",
    "Default",
    "--no-auto",
    "KMeans",
    "KMeans on roots",
    "Right / sure",
    "The same with --no-auto",
)


def quietly(rows):
    def run():
        with warnings.catch_warnings(action="ignore"):
            yield from rows()

    run.__name__ = rows.__name__
    return run


def needs_data(rows):
    def run():
        yield from rows() if DATA else [["skipped: set NHPP_DATA to the folder of the real sets"]]

    run.__name__ = rows.__name__
    return quietly(run)


def _scored(probabilities, truth):
    chances = probabilities[np.arange(len(truth)), truth]
    return np.mean(probabilities.argmax(axis=1) == truth), -np.log(np.maximum(chances, 1e-15)).mean()


def _classified(task, official=False):
    """By 5 folds, four times for 100 observations or fewer, or on the set's own split."""
    y, repeats = pd.factorize(task.y, sort=True)[0], 4 if len(task.y) <= 100 else 1
    features = np.c_[task.shares, np.log(task.counts.sum(axis=1))]
    splits = list(RepeatedStratifiedKFold(n_splits=5, n_repeats=repeats, random_state=0).split(y, y))
    if official:
        splits = [tuple(np.flatnonzero(task.labels.split == part) for part in ("train", "test"))]

    def tested(model, X):
        found = [model.fit(X[train], y[train]).predict_proba(X[test]) for train, test in splits]
        return _scored(np.concatenate(found), y[np.concatenate([test for _, test in splits])])

    logistic = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
    ours = [tested(NHPPClassifier(auto=auto), task.reduced) for auto in (True, False)]
    return [*ours, tested(logistic, features), tested(RandomForestClassifier(300, random_state=0), features)]


@needs_data
def real_classes():
    rows = []
    for task in (*real_sets.labelled(DATA), *real_sets.hubway(DATA)):
        official = "split" in task.labels
        rows.append(_classified(task, official))
        yield task.name + (", own split" if official else ""), *(f"{a:.3f} / {loss:.2f}" for a, loss in rows[-1])
    yield "Mean", *(f"{a:.3f} / {loss:.2f}" for a, loss in np.mean(rows, axis=0))


@needs_data
def real_places():
    """By 5 folds, four times. The others get shares on a grid of 24 × 24, 16 × 16 × 8 or 16 × 16 cells."""
    for name, title, reading, cells in (
        ("crime_weeks", "by place", {"lon": "lon", "lat": "lat"}, (24, 24)),
        ("crime_weeks", "by place and hour", {"lon": "lon", "lat": "lat", "time": "t"}, (16, 16, 8)),
        ("nba", "by place", {"x": "x", "y": "y"}, (16, 16)),
    ):
        events = pd.read_parquet(f"{DATA}/labelled/{name}/events.parquet")
        X = reduce_events(events, id="obs", **reading, **(real_sets.HOURLY if "time" in reading else {}))
        y = pd.factorize(pd.read_csv(f"{DATA}/labelled/{name}/labels.csv").set_index("obs").label[X.ids.obs])[0]
        rows = np.c_[pd.Index(X.ids.obs).get_indexer(events.obs), events[list(reading.values())]]
        counts = np.histogramdd(rows, (np.arange(len(X) + 1), *cells))[0].reshape(len(X), -1)
        shares = counts / counts.sum(axis=1, keepdims=True)
        splits, scores = list(RepeatedStratifiedKFold(n_splits=5, n_repeats=4, random_state=0).split(y, y)), []
        for model, features in (
            (NHPPClassifier(by="shape"), X),
            (NHPPClassifier(by="shape", auto=False), X),
            (make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000)), shares),
            (RandomForestClassifier(300, random_state=0), shares),
        ):
            found = [model.fit(features[train], y[train]).predict_proba(features[test]) for train, test in splits]
            scores.append(_scored(np.concatenate(found), y[np.concatenate([test for _, test in splits])]))
        yield f"{name} {title}", *(f"{a:.3f} / {loss:.2f}" for a, loss in scores)


def _kmeans(shares, k):
    return [KMeans(k, n_init=10, random_state=0).fit_predict(features) for features in (shares, np.sqrt(shares))]


@needs_data
def real_clusters():
    rows = []
    for task in real_sets.labelled(DATA):
        if len(task.y) > 100:
            k = len(set(task.y))
            ours = [
                NHPPMixture(k, by=by, auto=auto).fit_predict(task.reduced)
                for auto in (True, False)
                for by in ("rate", "shape")
            ]
            rows.append([ari(task.y, labels) for labels in (*ours, *_kmeans(task.shares, k))])
            yield task.name, *(f"{score:.2f}" for score in rows[-1])
    yield "Mean", *(f"{score:.3f}" for score in np.mean(rows, axis=0))


def _gaussians(roots, ks):
    """The labels of the mixture with the lowest BIC, over `ks` and four forms of covariance."""
    forms = ("spherical", "diag", "tied", "full")
    fits = [GaussianMixture(k, covariance_type=form, n_init=2, random_state=0).fit(roots) for k in ks for form in forms]
    return min(fits, key=lambda fit: fit.bic(roots)).predict(roots)


@needs_data
def real_k():
    """The Gaussian mixtures get the roots of the shares. The last is left out, since the others fix it."""
    rows = []
    for task in real_sets.labelled(DATA):
        if len(task.y) > 100:
            k = len(set(task.y))
            roots = np.sqrt(task.shares)[:, :-1]
            ours = [NHPPMixture(ks).fit_predict(task.reduced) for ks in (k, None)]
            found = [*ours, _gaussians(roots, [k]), _gaussians(roots, range(1, 13))]
            rows.append([ari(task.y, labels) for labels in found])
            yield task.name, k, *(f"{ari(task.y, labels):.2f} ({len(set(labels))})" for labels in found)
    yield "Mean", "", *(f"{score:.3f}" for score in np.mean(rows, axis=0))


@needs_data
def real_repeats():
    """By day and by shape, as the mean over k from 2 to 6, and for 3% over five samples."""
    trips = real_sets.trips(DATA).assign(odd=lambda frame: frame.t.dt.isocalendar().week % 2)
    for share, samples in ((1, 1), (0.03, 5)):
        scores = []
        for seed in range(samples):
            some = trips.sample(frac=share, random_state=seed)
            some = some[some.groupby("obs").odd.transform("nunique") == 2]
            halves = [real_sets.Task("", part, None, {"period": "day"}) for _, part in some.groupby("odd")]
            for k in range(2, 7):
                found = [
                    [
                        *(NHPPMixture(k, by="shape", auto=auto).fit_predict(half.reduced) for auto in (True, False)),
                        *_kmeans(half.shares, k),
                    ]
                    for half in halves
                ]
                scores.append(list(map(ari, *found)))
        yield f"{share:.0%} of the trips", *(f"{score:.2f}" for score in np.mean(scores, axis=0))


@needs_data
def real_choices():
    trips = real_sets.trips(DATA)
    for period in ("day", "week"):
        X = real_sets.Task("", trips, None, {"period": period}).reduced
        found = [NHPPMixture("1:10", random_state=seed).fit(X).selection_ for seed in range(10)]
        counts = pd.Series([f"k = {choice['k']} ({choice['case']})" for choice in found]).value_counts()
        yield f"Hubway `-k 1:10` by {period}, 10 seeds", ", ".join(f"{name}: {n}" for name, n in counts.items())


@needs_data
def real_times():
    tasks = {task.name: task for task in (*real_sets.labelled(DATA), *real_sets.hubway(DATA))}
    for command, task in (("train", tasks.get("melbourne")), ("cv", tasks["Hubway 2016 by day, 2 classes"])):
        if task:
            labels = task.labels.query("split == 'train'") if "split" in task.labels else task.labels
            began = time.perf_counter()
            run_job(command, task.events, labels=labels, **task.options)
            yield f"`{command}` on {task.name}", f"{time.perf_counter() - began:.0f} s"


@quietly
def simulated():
    """1,000 stores of 5 kinds with log-normal volumes, as the mean of 4 data sets."""
    cases = [(events, 0.0, overlap) for events in (30, 300, 5000) for overlap in (0.0, 0.7)]
    for events, noise, overlap in [*cases, (3000, 0.1, 0.7), (3000, 0.2, 0.7), (3000, 0.3, 0.7)]:
        scores = []
        for seed in range(4):
            chain = Chain(1000, events, 5, noise, overlap, seed=seed)
            X = chain.arrays()
            shares = np.array([np.histogram(x, 24, (0, 24))[0] / max(len(x), 1) for x in X])
            models = [NHPPMixture(5, period=24, by="shape", auto=auto).fit(X) for auto in (True, False)]
            right = [pd.crosstab(m.labels_, chain.kind).max(axis=1).sum() / len(X) for m in models]
            sure = [m.predict_proba(X).max(axis=1).mean() for m in models]
            found = [*(m.labels_ for m in models), *_kmeans(shares, 5)]
            scores.append([*(ari(chain.kind, labels) for labels in found), right[0], sure[0], right[1], sure[1]])
        means = np.mean(scores, axis=0)
        pairs = (f"{right:.2f} / {sure:.2f}" for right, sure in means[4:].reshape(2, 2))
        yield f"{events:,}", f"{noise:.0%}", f"{overlap:.0%}", *(f"{score:.3f}" for score in means[:4]), *pairs
