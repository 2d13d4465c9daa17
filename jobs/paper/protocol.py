"""The paper's two measures, for our models and for the usual alternatives on binned shares."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment
from sklearn.cluster import KMeans
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import RepeatedStratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from nhpp_dask import NHPPMixture, reduce_events, run_job

Array = NDArray[Any]
FOLDS = 5


@dataclass(frozen=True)
class Events:
    """A frame whose column `id` names the observations, and how to read it. Labels go in the order of the ids."""

    frame: pd.DataFrame
    reading: dict[str, Any]

    @cached_property
    def reduced(self) -> Any:
        return reduce_events(self.frame, id="id", empty_days="zero", **self.reading)

    def only(self, rows: Array) -> "Events":
        return Events(self.frame[self.frame["id"].isin(self.reduced.ids["id"][rows])], self.reading)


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


def cv_accuracy(data: Events, labels: Array, repeats: int, by: str, components: int = 1, **fitting: Any) -> float:
    settings = {**data.reading, **fitting, "by": by, "components": components, "folds": FOLDS, "repeats": repeats}
    settings |= {"auto": False, "empty_days": "zero"}
    run = run_job("cv", data.frame, id="id", labels=data.reduced.ids.assign(label=labels), **settings)
    return float(run.summary["accuracy"])


def logistic_accuracy(shares: Array, labels: Array, repeats: int) -> float:
    """On the same folds, with standardised features and scikit-learn's default penalty."""
    folds = RepeatedStratifiedKFold(n_splits=FOLDS, n_repeats=repeats, random_state=0)
    return float(
        cross_val_score(make_pipeline(StandardScaler(), LogisticRegression()), shares, labels, cv=folds).mean()
    )


def matched_accuracy(labels: Array, clusters: Array) -> float:
    table = pd.crosstab(labels, clusters).to_numpy()
    return float(table[linear_sum_assignment(table, maximize=True)].sum() / len(labels))


def clustering_accuracy(data: Events, labels: Array, by: str) -> float:
    return matched_accuracy(labels, NHPPMixture(len(set(labels)), by=by, auto=False).fit_predict(data.reduced))


def kmeans_accuracy(shares: Array, labels: Array) -> float:
    return matched_accuracy(labels, KMeans(len(set(labels)), n_init=10, random_state=0).fit_predict(shares))


def compare(data: Events, shares: Array, labels: Array, repeats: int, by: str) -> dict[str, float]:
    return {
        "cv": cv_accuracy(data, labels, repeats, by),
        "logistic": logistic_accuracy(shares, labels, repeats),
        "clustering": clustering_accuracy(data, labels, by),
        "kmeans": kmeans_accuracy(shares, labels),
    }
