"""The estimators, in scikit-learn's conventions."""

import os
from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin, DensityMixin

from nhpp_dask.analysis.classification.training import Trainer
from nhpp_dask.analysis.clustering.clusters import cluster
from nhpp_dask.analysis.selection.criteria import criteria
from nhpp_dask.analysis.selection.results import Criteria
from nhpp_dask.api import inputs
from nhpp_dask.api.base import Estimator
from nhpp_dask.api.reducing import checked
from nhpp_dask.errors import warn
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.mixture import Temperature
from nhpp_dask.model.sampling import member
from nhpp_dask.runs.model_file import SavedModel, read_model
from nhpp_dask.runs.summary import Summary
from nhpp_dask.settings.model import Choosing, Classifying, Fitting
from nhpp_dask.settings.values import k_values

_FITTING, _CLASSIFYING = Fitting(), Classifying()


class NHPPMixture(DensityMixin, Estimator):
    """Clusters observations by a mixture of non-homogeneous Poisson processes.

    `X` is a list with an array of event times for each observation, of points (x, y) or (x, y, t), or the result of
    `reduce_events`, which carries its own `window` and `period`, and a default for `n_basis` and `refine`.
    `n_components` is a number, or a range such as "2:10" for
    `select` to choose from. The other parameters are the command line's flags of the same names.

    After `fit`: `labels_`, `weights_`, `n_components_`, `log_likelihood_`, `converged_`, `n_iter_`, `history_` (the
    objective after each round) and `selection_` (how k was chosen, or None).
    """

    def __init__(
        self,
        n_components: int | str | range = 1,
        *,
        window: tuple[float, float] | None = None,
        period: float | None = None,
        n_basis: int | None = None,
        refine: int | None = None,
        box: tuple[float, float, float, float] | None = None,
        space_basis: int | None = None,
        by: str = _FITTING.by,
        auto: bool = _FITTING.auto,
        smooth: float | str | None = _FITTING.smooth,
        restarts: int = _FITTING.restarts,
        init: str = _FITTING.init,
        tol: float = _FITTING.tol,
        max_iter: int = _FITTING.max_iter,
        select: str = Choosing.model_fields["select"].default,
        random_state: Any = _FITTING.seed,
    ) -> None:
        self.n_components, self.select = n_components, select
        self.window, self.period, self.n_basis, self.refine = window, period, n_basis, refine
        self.box, self.space_basis = box, space_basis
        self.by, self.restarts, self.init, self.tol, self.max_iter = by, restarts, init, tol, max_iter
        self.auto, self.smooth, self.random_state = auto, smooth, random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        choosing = checked(Choosing, k=self.n_components, select=self.select)
        fitting, data = self._fitting(), self._reduced(X)
        result = cluster(data, k_values(choosing.k), choosing.select, fitting)
        summary: Summary = {"selection": result.selection} if result.selection else {}
        self.labels_ = self._adopt(data, result.model, summary).labels[data.order]
        self.log_likelihood_, self.converged_ = result.fit.log_likelihood, result.fit.converged
        self.history_, self.n_iter_ = np.array(result.fit.history), len(result.fit.history)
        self.selection_ = result.selection
        warn(result.warnings)
        return self

    def fit_predict(self, X: Any, y: Any = None) -> Array:
        return self.fit(X).labels_

    @property
    def weights_(self) -> Array:
        return self._saved().mixture.priors

    @property
    def n_components_(self) -> int:
        return len(self.weights_)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log-likelihood of an observation."""
        return float(self.score_samples(X).mean())

    def bic(self, X: Any) -> float:
        return self._criteria(X)["bic"]

    def aic(self, X: Any) -> float:
        return self._criteria(X)["aic"]

    def sample(self, n_samples: int = 1) -> tuple[list[Array], Array]:
        """Simulated observations, as arrays of times, and the cluster of each."""
        mixture, rng = self._saved().mixture, np.random.default_rng(self._fitting().seed)
        drawn = rng.choice(len(mixture.names), n_samples, p=mixture.priors / mixture.priors.sum())
        return [member(mixture, q, *inputs.span_of_arrays(self.model_), rng) for q in drawn], self._names()[drawn]

    def _criteria(self, X: Any) -> Criteria:
        mixture = self._saved().mixture
        return criteria(inputs.for_model(X, self.model_), mixture.components, mixture.smooth)[0]


class NHPPClassifier(ClassifierMixin, Estimator):
    """Classifies observations by Bayes' rule, with a rate, or a mixture of `components` rates, for each class.

    `X` and the parameters are as for `NHPPMixture`. After `fit`: `classes_` and `class_prior_`.
    """

    def __init__(
        self,
        *,
        window: tuple[float, float] | None = None,
        period: float | None = None,
        n_basis: int | None = None,
        refine: int | None = None,
        box: tuple[float, float, float, float] | None = None,
        space_basis: int | None = None,
        by: str = _FITTING.by,
        auto: bool = _FITTING.auto,
        smooth: float | str | None = _FITTING.smooth,
        components: int | None = _CLASSIFYING.components,
        prior: str | None = _CLASSIFYING.prior,
        calibrate: bool = _CLASSIFYING.calibrate,
        restarts: int = _FITTING.restarts,
        init: str = _FITTING.init,
        tol: float = _FITTING.tol,
        max_iter: int = _FITTING.max_iter,
        random_state: Any = _FITTING.seed,
    ) -> None:
        self.components, self.prior, self.calibrate = components, prior, calibrate
        self.window, self.period, self.n_basis, self.refine = window, period, n_basis, refine
        self.box, self.space_basis = box, space_basis
        self.by, self.restarts, self.init, self.tol, self.max_iter = by, restarts, init, tol, max_iter
        self.auto, self.smooth, self.random_state = auto, smooth, random_state

    def fit(self, X: Any, y: Any) -> Self:
        options = checked(Classifying, **{name: getattr(self, name) for name in Classifying.model_fields})
        fitting, data = self._fitting(), self._reduced(X)
        trainer = Trainer(data, classes := inputs.classes_of(y, data), options, fitting)
        codes = classes.codes
        (trained,) = trainer.train([codes >= 0])
        self._adopt(data, trained.model, {}, codes)
        if (codes < 0).any():
            warn([f"{(codes < 0).sum()} observations have no label, and were not trained on."])
        warn(trainer.warnings(trained.converged))
        return self

    @property
    def classes_(self) -> Array:
        return self._names()

    @property
    def class_prior_(self) -> Array:
        return self._saved().mixture.priors


def load_model(path: str | os.PathLike[str]) -> Any:
    """The `NHPPMixture` or `NHPPClassifier` in a model file, a run folder, or a nightly folder's latest run."""
    return estimator_of(read_model(os.fspath(path)), {}, {})


def estimator_of(model: SavedModel, summary: Summary, diagnostics: dict[str, Any]) -> Any:
    mixture, basis = model.mixture, model.mixture.domain.axis
    shared: dict[str, Any] = {"by": mixture.by, "refine": mixture.domain.basis.refine}
    shared |= {"n_basis": basis.size} if mixture.domain.timed else {}
    shared |= {"box": place.box, "space_basis": place.size} if (place := mixture.domain.place) else {}
    shared |= {"auto": True} if model.chosen else {"smooth": mixture.smooth or (0 if place else None)}
    if mixture.domain.timed and not mixture.domain.calendar:
        shared |= {"window": model.window if model.stated else None, "period": basis.length if basis.periodic else None}
    estimator: Estimator = NHPPMixture(len(mixture.names), **shared)
    if mixture.classifier and model.chosen:
        estimator = NHPPClassifier(**shared)
    elif mixture.classifier:
        prior = "equal" if np.ptp(mixture.priors) == 0 else "empirical"
        calibrate = mixture.temperature != Temperature()
        estimator = NHPPClassifier(
            components=int(np.bincount(mixture.groups).max()), prior=prior, calibrate=calibrate, **shared
        )
    estimator.model_, estimator._seen = model, (summary, diagnostics)
    return estimator
