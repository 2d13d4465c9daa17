"""The paper's kinds of figure: rasters, true and fitted rates, and accuracy against κ."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from protocol import Array, Events

from nhpp_dask import NHPPClassifier, NHPPMixture

Panel = tuple[Mapping[Any, Array], Sequence[Array]]  # fitted rates by name, and the true ones if they are known


def _panels(count: int) -> tuple[Figure, Any]:
    rows = -(-count // 2)
    figure = Figure(figsize=(10, 3 * rows), layout="constrained")
    axes = figure.subplots(rows, 2).ravel()
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def fitted(data: Events, labels: Array, t: Array, by: str) -> dict[str, Panel]:
    classifier = NHPPClassifier(by=by, auto=False).fit(data.reduced, labels)
    mixture = NHPPMixture(len(classifier.classes_), by=by, auto=False).fit(data.reduced)
    classes = dict(zip(classifier.classes_, classifier.rate(t), strict=True))
    return {f"Classes, by {by}": (classes, []), f"Clusters, by {by}": (dict(enumerate(mixture.rate(t))), [])}


def rates(path: Path, t: Array, panels: Mapping[str, Panel], unit: str) -> None:
    figure, all_axes = _panels(len(panels))
    for axes, (title, (estimates, truths)) in zip(all_axes, panels.items(), strict=True):
        for name, rate in estimates.items():
            axes.plot(t, rate, label=str(name))
        for number, truth in enumerate(truths):
            axes.plot(t, truth, "k--", lw=0.7, label=None if number else "true")
        axes.set(title=title, xlabel=unit, ylabel="rate", ylim=(0, None))
        axes.legend(fontsize=7)
    figure.savefig(path, dpi=110)


def rasters(path: Path, times: Sequence[Array], labels: Any, unit: str) -> None:
    """Up to 12 observations of each class, thinned to 400 events so that the marks stay apart."""
    names, rng = np.unique(labels), np.random.default_rng(0)
    figure, all_axes = _panels(len(names))
    for axes, name in zip(all_axes, names, strict=True):
        rows = np.flatnonzero(np.asarray(labels) == name)[:12]
        axes.eventplot([rng.permutation(times[row])[:400] for row in rows], colors="k", linewidths=0.3, linelengths=0.8)
        axes.set(title=name, xlabel=unit, ylabel="observation", yticks=[])
    figure.savefig(path, dpi=110)


def against_kappa(path: Path, kappas: Sequence[int], panels: Mapping[str, Mapping[str, list[float]]]) -> None:
    figure, all_axes = _panels(len(panels))
    for axes, (title, curves) in zip(all_axes, panels.items(), strict=True):
        for name, accuracies in curves.items():
            axes.plot(kappas, accuracies, "o--" if name.startswith("clustering") else "o-", label=name)
        axes.set(title=title, xlabel="κ", ylabel="accuracy", ylim=(0.3, 1.02), xticks=kappas)
        axes.legend(fontsize=7)
    figure.savefig(path, dpi=110)
