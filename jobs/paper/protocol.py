"""The paper's two measures, for our models and for the usual alternatives on binned shares."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.cluster import KMeans
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import RepeatedStratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from nhpp_dask import NHPPMixture
from nhpp_dask.analysis.classification import Classes, Trainer
from nhpp_dask.analysis.crossval import cross_validate
from nhpp_dask.analysis.scores import against_labels
from nhpp_dask.model.basis import Array
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.settings import Classifying, Fitting

FOLDS = 5


@dataclass
class Table:
    title: str
    header: list[str]
    rows: list[list[str]] = field(default_factory=list)

    def add(self, *cells: Any) -> None:
        self.rows.append([f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells])

    def markdown(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        return f"## {self.title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def cv_accuracy(data: Reduced, labels: Array, repeats: int, by: Any, components: int = 1, **fitting: Any) -> float:
    """What `nhpp-dask cv` reports. `labels` are in the order of `data.ids`."""
    names, codes = np.unique(labels, return_inverse=True)
    classes = Classes(codes[np.argsort(data.order)], names.tolist())
    trainer = Trainer(data, classes, Classifying(components=components), Fitting(by=by, **fitting))
    return float(cross_validate(trainer, FOLDS, repeats).scores["accuracy"])


def logistic_accuracy(shares: Array, labels: Array, repeats: int) -> float:
    """On the same folds, with standardised features and scikit-learn's default penalty."""
    folds = RepeatedStratifiedKFold(n_splits=FOLDS, n_repeats=repeats, random_state=0)
    return float(
        cross_val_score(make_pipeline(StandardScaler(), LogisticRegression()), shares, labels, cv=folds).mean()
    )


def matched_accuracy(labels: Array, clusters: Array) -> float:
    names, codes = np.unique(labels, return_inverse=True)
    return float(against_labels(codes, names.tolist(), clusters, list(range(clusters.max() + 1)))["accuracy"])


def clustering_accuracy(data: Reduced, labels: Array, by: str) -> float:
    return matched_accuracy(labels, NHPPMixture(len(set(labels)), by=by).fit_predict(data))


def kmeans_accuracy(shares: Array, labels: Array) -> float:
    return matched_accuracy(labels, KMeans(len(set(labels)), n_init=10, random_state=0).fit_predict(shares))


def compare(data: Reduced, shares: Array, labels: Array, repeats: int, by: str) -> dict[str, float]:
    return {
        "cv": cv_accuracy(data, labels, repeats, by),
        "logistic": logistic_accuracy(shares, labels, repeats),
        "clustering": clustering_accuracy(data, labels, by),
        "kmeans": kmeans_accuracy(shares, labels),
    }
