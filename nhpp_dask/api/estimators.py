"""The Python interface, in scikit-learn's conventions. It shares the commands' settings, reduction and EM."""

import os
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, DensityMixin, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from nhpp_dask import storage
from nhpp_dask.analysis.classification.training import Trainer
from nhpp_dask.analysis.clustering.clusters import cluster
from nhpp_dask.analysis.diagnostics.assessment import assess
from nhpp_dask.analysis.diagnostics.bands import bundle
from nhpp_dask.analysis.diagnostics.divergence import divergences
from nhpp_dask.analysis.diagnostics.own_rates import Drawing, own_rates
from nhpp_dask.analysis.prediction import posterior_of
from nhpp_dask.analysis.selection.criteria import criteria
from nhpp_dask.analysis.selection.results import Criteria
from nhpp_dask.api import inputs
from nhpp_dask.api.reducing import checked
from nhpp_dask.errors import warn
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.ensemble import Model, Posterior
from nhpp_dask.model.mixture import Temperature
from nhpp_dask.model.sampling import member
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.runs.model_file import SavedModel, read_model
from nhpp_dask.runs.run import Run, pictured, rates_table
from nhpp_dask.runs.summary import Summary
from nhpp_dask.settings.model import Choosing, Classifying, Fitting, Splines
from nhpp_dask.settings.values import k_values

_FITTING, _CLASSIFYING = Fitting(), Classifying()


class _Estimator(TransformerMixin, BaseEstimator):
    window: Any
    period: float | None
    n_basis: int | None
    refine: int | None
    box: Any
    space_basis: int | None
    random_state: Any
    model_: SavedModel
    _seen: tuple[Summary, dict[str, Any]]  # as much of a run's summary and diagnostics as pictures need

    def rate(self, t: Any) -> Array:
        """Each cluster's or class's rate at the times `t`, of shape (k, len(t)).

        For a model of timestamps, `t` is hours into the period or window, lengths of time likewise, or timestamps.
        For a model in space it is points, of shape (points, 2) or with time (points, 3).
        """
        model = self._saved()
        return model.mixture.rate(model.mixture.domain.coordinates(t, model.reading.timezone))

    def predict(self, X: Any) -> Array:
        """The likeliest cluster or class of each observation."""
        data, posterior = self._posterior(X)
        return self._names()[posterior.labels[data.order]]

    def predict_proba(self, X: Any) -> Array:
        """Posterior probabilities, of shape (observations, k)."""
        data, posterior = self._posterior(X)
        return posterior.probabilities[data.order]

    def score_samples(self, X: Any) -> Array:
        """The log-likelihood of each observation."""
        data, posterior = self._posterior(X)
        return posterior.log_likelihood[data.order]

    def outlier_scores(self, X: Any) -> Array:
        """How unlike its cluster or class each observation is: about 0 ± 1 for ordinary ones of any volume."""
        data = inputs.for_model(X, self._saved())
        return assess(data, self.model_).outlier_score[data.order]

    def transform(self, X: Any) -> Array:
        """The divergence per event from each cluster or class, of shape (observations, k). A perfect fit has 0."""
        data = inputs.for_model(X, self._saved())
        return np.concatenate(data.blocks.map(divergences, (self.model_.mixture, data.bins)))[data.order]

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The columns of `transform`. Events have no features, so any `input_features` have no part in the names."""
        return np.array([f"divergence_{name}" for name in self._saved().mixture.names], dtype=object)

    def observation_rates(self, X: Any, t: Any) -> Array:
        """Each observation's own smooth rate at the times `t`, of shape (observations, len(t)).

        With few events it is close to its group's shape, and with many it follows its own.
        """
        (data, posterior), mixture = self._posterior(X), self.model_.mixture
        times = mixture.domain.coordinates(t, self.model_.reading.timezone)
        drawing = Drawing(mixture.components, data.bins, times)
        return np.concatenate(data.blocks.map(own_rates, drawing, posterior.component))[data.order]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, which `load_model` and `nhpp-dask predict --model` read."""
        location = storage.absolute(os.fspath(path))
        inside = not storage.is_url(location) and os.path.isdir(location)
        storage.write_bytes(f"{location}/model.json" if inside else location, self._saved().encode())

    @property
    def chosen_(self) -> dict[str, Any]:
        """The smoothing, and what else `auto` chose."""
        return dict(self._saved().chosen or {"smooth": self.model_.mixture.smooth})

    def _saved(self) -> SavedModel:
        check_is_fitted(self)
        return self.model_

    def _names(self) -> Array:
        return np.array(self._saved().mixture.names)

    def _fitting(self) -> Fitting:
        seed = self.random_state
        if seed is None or isinstance(seed, np.random.RandomState | np.random.Generator):
            seed = (
                seed.integers(2**31)
                if isinstance(seed, np.random.Generator)
                else check_random_state(seed).randint(2**31)
            )
        return checked(
            Fitting, **{name: getattr(self, name) for name in Fitting.model_fields if name != "seed"}, seed=seed
        )

    def _reduced(self, X: Any) -> Reduced:
        splines = checked(
            Splines,
            period=self.period,
            basis=self.n_basis,
            refine=self.refine,
            box=self.box,
            space_basis=self.space_basis,
        )
        return inputs.for_fitting(X, self.window, splines)

    def _posterior(self, X: Any) -> tuple[Reduced, Posterior]:
        data = inputs.for_model(X, self._saved())
        return data, posterior_of(data, self.model_)

    def _drawn(self) -> Run:
        return Run(self._saved(), *self._seen, {"rates": rates_table(self.model_.mixture)})

    def _adopt(self, data: Reduced, model: Model, summary: Summary, member_of: Array | None = None) -> Posterior:
        mixture, assessed = model.mixture, assess(data, model, learn_scale=True)
        self.model_ = SavedModel.of(assessed.model, data.account)
        member_of = assessed.posterior.labels if member_of is None else member_of
        summary["groups"] = [{"size": int(np.sum(member_of == index))} for index in range(len(mixture.names))]
        self._seen = summary, pictured(data, mixture, member_of, bundle(data, mixture, member_of))
        return assessed.posterior


class NHPPMixture(DensityMixin, _Estimator):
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


class NHPPClassifier(ClassifierMixin, _Estimator):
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
    estimator: _Estimator = NHPPMixture(len(mixture.names), **shared)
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
