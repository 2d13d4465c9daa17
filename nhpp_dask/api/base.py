"""What both estimators can do. They share the commands' settings, reduction and EM."""

import os
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from nhpp_dask import storage
from nhpp_dask.analysis.diagnostics.assessment import Assessor, score_outliers
from nhpp_dask.analysis.diagnostics.divergence import divergences
from nhpp_dask.analysis.prediction import posteriors
from nhpp_dask.analysis.profiles.blend import Profiler
from nhpp_dask.analysis.profiles.own_rates import Drawing, own_rates
from nhpp_dask.analysis.profiles.slots import Slots
from nhpp_dask.api import inputs
from nhpp_dask.api.blas import one_blas_thread
from nhpp_dask.api.reducing import checked
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.ensemble import Posterior
from nhpp_dask.reduction.reduced import Reduced
from nhpp_dask.results.building import build_run
from nhpp_dask.results.pictures import rates_table
from nhpp_dask.results.placing import Placement, apply_model
from nhpp_dask.results.profiles import with_blend
from nhpp_dask.results.run import Run
from nhpp_dask.results.saved_model import SavedModel
from nhpp_dask.results.section import Section
from nhpp_dask.results.summary import Group, Summary
from nhpp_dask.runs.model_file import encode_model
from nhpp_dask.settings.model import Fitting, Splines
from nhpp_dask.settings.validation import refuse_mistyped_url


class Estimator(TransformerMixin, BaseEstimator):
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
        """Each cluster's or class's rate.

        Parameters
        ----------
        t : array-like
            Times. For a model of timestamps they are hours into the period or window, lengths of time likewise, or
            timestamps. In space they are points, of shape (points, 2) or with time (points, 3).

        Returns
        -------
        array of shape (k, len(t))
            Events per unit of time, or per hour with timestamps, for an average member. It is NaN at times that
            nobody watched.
        """
        return self.mark_rates(t).sum(axis=1)

    def mark_rates(self, t: Any) -> Array:
        """Each cluster's or class's rate of each mark. They add up to `rate`.

        Parameters
        ----------
        t : array-like
            As for `rate`.

        Returns
        -------
        array of shape (k, marks, len(t))
            In the order of `marks_`. A model without marks has one row, for all events.
        """
        model = self._saved()
        return model.mark_rates(model.mixture.domain.coordinates(t, model.reading.timezone))

    @property
    def marks_(self) -> list[Any]:
        return list(self._saved().mixture.domain.marks)

    @property
    def names_(self) -> list[str]:
        return [group.get("short_name", str(group["name"])) for group in self._findings()]

    @property
    def descriptions_(self) -> list[str]:
        return [group.get("description", "") for group in self._findings()]

    def _findings(self) -> list[Group]:
        model = self._saved()
        return model.findings or [Group(name=name) for name in model.mixture.names]

    def predict(self, X: Any) -> Array:
        """The likeliest cluster or class of each observation.

        Parameters
        ----------
        X : list of arrays, or reduced observations
            As for `fit`.

        Returns
        -------
        array of shape (observations,)
            For a reduced `X`, in the order of `X.ids`.
        """
        data, posterior = self._posterior(X)
        return self._names()[posterior.labels[data.order]]

    def predict_proba(self, X: Any) -> Array:
        """The posterior probability of each cluster or class.

        Parameters
        ----------
        X : list of arrays, or reduced observations
            As for `fit`.

        Returns
        -------
        array of shape (observations, k)
            Without `auto` they are too sure on real data.
        """
        data, posterior = self._posterior(X)
        return posterior.probabilities[data.order]

    def score_samples(self, X: Any) -> Array:
        """The log-likelihood of each observation.

        Parameters
        ----------
        X : list of arrays, or reduced observations
            As for `fit`.

        Returns
        -------
        array of shape (observations,)
            In nats.
        """
        data, posterior = self._posterior(X)
        return posterior.log_likelihood[data.order]

    @one_blas_thread()
    def outlier_scores(self, X: Any) -> Array:
        """How unlike its cluster or class each observation is.

        Parameters
        ----------
        X : list of arrays, or reduced observations
            As for `fit`.

        Returns
        -------
        array of shape (observations,)
            About 0 ± 1 for an ordinary one of any volume, and 4 or more for an outlier.
        """
        data = inputs.for_model(X, self._saved())
        task = self.model_, Assessor.of(data, self.model_)
        return np.concatenate(data.blocks.map(score_outliers, task))[data.order]

    @one_blas_thread()
    def transform(self, X: Any) -> Array:
        """How far each observation is from each cluster or class, as the Kullback-Leibler divergence per event.

        Parameters
        ----------
        X : list of arrays, or reduced observations
            As for `fit`.

        Returns
        -------
        array of shape (observations, k)
            A perfect fit has 0.
        """
        data = inputs.for_model(X, self._saved())
        return np.concatenate(data.blocks.map(divergences, (self.model_.mixture, data.bins)))[data.order]

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The columns of `transform`.

        Parameters
        ----------
        input_features : ignored
            Events have no features.

        Returns
        -------
        array of shape (k,)
            `divergence_` and each group's name.
        """
        return np.array([f"divergence_{name}" for name in self._saved().mixture.names], dtype=object)

    @one_blas_thread()
    def observation_rates(self, X: Any, t: Any) -> Array:
        """Each observation's own smooth rate.

        Parameters
        ----------
        X : list of arrays, or reduced observations
            As for `fit`.
        t : array-like
            Times. For a model of timestamps they are hours into the period or window, lengths of time likewise, or
            timestamps. In space they are points, of shape (points, 2) or with time (points, 3).

        Returns
        -------
        array of shape (observations, len(t))
            With few events it is close to everyone's shape or its group's, and with many it follows its own.
        """
        (data, posterior), model = self._posterior(X), self.model_
        profiler = None
        if not data.domain.place:
            blend = model.blend or with_blend(apply_model(data, model)).model.blend
            assert blend
            profiler = Profiler.of(blend, Slots.of(data), model.mixture)
        mixture = model.mixture.unmarked
        drawing = Drawing(mixture.components, profiler, mixture.domain.coordinates(t, model.reading.timezone))
        return np.concatenate(data.blocks.map(own_rates, drawing, posterior.component))[data.order]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, which `load_model` and `nhpp-dask predict --model` read.

        Parameters
        ----------
        path : path or URL
            A file, or a folder to hold `model.json`.
        """
        refuse_mistyped_url(path, "The path")
        location = storage.absolute(os.fspath(path))
        inside = not storage.is_url(location) and os.path.isdir(location)
        storage.write_bytes(f"{location}/model.json" if inside else location, encode_model(self._saved()))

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
        if isinstance(seed, np.random.Generator):
            seed = seed.integers(2**31)
        elif seed is None or isinstance(seed, np.random.RandomState):
            seed = check_random_state(seed).randint(2**31)
        return checked(
            Fitting, **{name: getattr(self, name) for name in Fitting.model_fields if name != "seed"}, seed=seed
        )

    def _reduced(self, X: Any) -> Reduced:
        in_space = {"box": self.box, "space_basis": self.space_basis}
        splines = checked(Splines, period=self.period, basis=self.n_basis, refine=self.refine, **in_space)
        return inputs.for_fitting(X, self.window, splines)

    @one_blas_thread()
    def _posterior(self, X: Any) -> tuple[Reduced, Posterior]:
        data = inputs.for_model(X, self._saved())
        return data, posteriors(data, [self.model_], np.ones((len(data), 1), dtype=bool))[0]

    def _drawn(self) -> Run:
        return Run(self._saved(), *self._seen, {"rates": rates_table(self.model_)})

    def _adopt(self, placement: Placement, *sections: Section) -> None:
        """Keep the model of a placement's run, and what that run's pictures need."""
        run = build_run(with_blend(placement), sections)
        self.model_, self._seen = run.model, (run.summary, dict(run.diagnostics))
