"""Marks on real labelled sets, beside baselines that get each observation's shares by hour and by mark."""

import numpy as np
import pandas as pd
from sklearn.cluster import KMeans
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import adjusted_rand_score as ari
from sklearn.model_selection import StratifiedGroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from nhpp_dask import NHPPClassifier, NHPPMixture, reduce_events
from tests.benchmarks.accuracy import DATA, _scored, needs_data
from tests.benchmarks.real_sets import MARKED

CLASSIFYING = ("Accuracy / log loss", "With marks", "Without marks", "Logistic regression", "Random forest")
CLUSTERING = ("Adjusted Rand index", "With marks, by shape", "By rate", "Without marks", "KMeans on roots")


def sets():
    """Each one's name, its reductions with and without marks, its labels, and the baselines' shares."""
    for name, reading in MARKED.items():
        events = pd.read_parquet(f"{DATA}/marked/{name}/events.parquet")
        X, plain = (reduce_events(events, id="obs", time="t", mark=mark, **reading) for mark in ("mark", None))
        labels = pd.read_csv(f"{DATA}/marked/{name}/labels.csv", dtype={"obs": events.obs.dtype}).set_index("obs")
        shares = [
            pd.crosstab(events.obs, by, normalize="index").loc[X.ids.obs] for by in (events.t % 24 // 1, events.mark)
        ]
        yield name, X, plain, labels.loc[X.ids.obs], np.column_stack(shares)


@needs_data
def marked_classes():
    rows = []
    for name, X, plain, labels, shares in sets():
        y, scores = pd.factorize(labels.label, sort=True)[0], []
        groups = labels.get("person", np.arange(len(y)))
        splits = [
            s for seed in (0, 1) for s in StratifiedGroupKFold(5, shuffle=True, random_state=seed).split(y, y, groups)
        ]
        logistic = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000))
        ours, forest = NHPPClassifier(by="shape"), RandomForestClassifier(300, random_state=0)
        for model, data in ((ours, X), (ours, plain), (logistic, shares), (forest, shares)):
            found = [model.fit(data[train], y[train]).predict_proba(data[test]) for train, test in splits]
            scores.append(_scored(np.concatenate(found), y[np.concatenate([test for _, test in splits])]))
        rows.append(scores)
        yield name, *(f"{a:.3f} / {loss:.2f}" for a, loss in scores)
    yield "Mean", *(f"{a:.3f} / {loss:.2f}" for a, loss in np.mean(rows, axis=0))


@needs_data
def marked_clusters():
    """The mean of three seeds, with the true k."""
    rows = []
    for name, X, plain, labels, shares in sets():
        k, ways = labels.label.nunique(), (("shape", X), ("rate", X), ("shape", plain))
        found = [[NHPPMixture(k, by=by, random_state=s).fit(data).labels_ for s in range(3)] for by, data in ways]
        found.append([KMeans(k, n_init=10, random_state=seed).fit_predict(np.sqrt(shares)) for seed in range(3)])
        rows.append([np.mean([ari(labels.label, one) for one in seeds]) for seeds in found])
        yield name, *(f"{score:.2f}" for score in rows[-1])
    yield "Mean", *(f"{score:.2f}" for score in np.mean(rows, axis=0))
