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
from nhpp_dask.api.blas import one_blas_thread
from nhpp_dask.api.messages import errors_reworded, heed
from nhpp_dask.api.reducing import checked
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.mixture import Temperature
from nhpp_dask.model.sampling import member
from nhpp_dask.notices import Notice
from nhpp_dask.results.fits import clustering_section
from nhpp_dask.results.placing import apply_model
from nhpp_dask.results.saved_model import SavedModel
from nhpp_dask.results.summary import Summary
from nhpp_dask.runs.model_file import read_model
from nhpp_dask.settings.model import Choosing, Classifying, Fitting

_FITTING, _CLASSIFYING = Fitting(), Classifying()


class NHPPMixture(DensityMixin, Estimator):
    """Clusters observations by a mixture of non-homogeneous Poisson processes.

    Parameters
    ----------
    n_components : int, str, range or None, default 1
        The number of clusters, or a range such as "2:10" for `select` to choose from. None chooses it from the data, as
        the command does without `-k`.
    window : (start, end), optional
        The span of time in which events were recorded. By default it runs from the first training event to the last.
        Leave it out if `X` comes from `reduce_events`.
    period : float, optional
        The length of the cycle over which the pattern repeats, such as 24 for a day in hours. Leave it out if `X` comes
        from `reduce_events`.
    n_basis : int, optional
        How many B-splines in time make up a rate. More show finer detail. For arrays of times the default is 100. An
        `X` from `reduce_events` keeps the number that it was reduced with.
    refine : int, optional
        Events are summed in this many cells between two neighbouring knots of the splines. More cells bring the
        likelihood closer to that of the exact times. The default is 8, and fewer in space.
    box : (x0, y0, x1, y1), optional
        The rectangle that is modelled, when events are points in space. By default it encloses the training points,
        except any that lie far from the rest.
    space_basis : int, optional
        Basis functions along the box's longer side. By default 32, or 16 with time.
    by : {"shape", "rate"}, optional
        "shape" compares timing alone, and "rate" compares volume and timing together. The default is "shape", and
        without `auto` it is "rate".
    auto : bool, default True
        Chooses the smoothing from the data, and allows each observation's pattern to differ from its group's. False
        gives the model of Barrack and Preston's paper.
    smooth : float or "auto", optional
        The penalty on roughness, usually 0.1 to 100. By default the data choose it. Without `auto` there is none,
        except in space.
    restarts : int, default 8
        How many times the EM algorithm is started. The best fit is kept.
    init : {"kmeans++", "random"}, default "kmeans++"
        How EM starts. "random" starts from random labels, as Barrack and Preston do.
    tol : float, default 0.0001
        EM stops when a round improves the objective by less than this for each ten observations.
    max_iter : int, default 300
        The most rounds of EM.
    select : {"auto", "bic", "aic", "icl", "heldout", "stability"}, default "auto"
        How k is chosen from a range.
    random_state : int, RandomState, Generator or None, default 0
        Seeds every random choice.

    Attributes
    ----------
    labels_ : array of shape (observations,)
        The cluster of each training observation. Clusters are numbered from 0, largest first.
    weights_ : array of shape (k,)
        The clusters' prior probabilities.
    n_components_ : int
        The number of clusters, k. An empty one is dropped.
    log_likelihood_ : float
        The log-likelihood of the training observations, under the mixture that assigned them to clusters.
    converged_ : bool
        Whether EM met `tol` within `max_iter` rounds.
    n_iter_ : int
        The number of rounds of EM in the fit that was kept.
    history_ : array of shape (n_iter_,)
        The objective after each round.
    selection_ : dict or None
        How k was chosen from a range, or None if one k was given. It has the chosen `k`, the `runner_up`, the `reason`
        in words, a `table` of measures for each k, and a `coarser` and a `finer` k that are worth a look. Unless
        `select` is given it also has `case`, `spread`, `distinct` and `close_call`, which the manual's page on the fit
        explains.
    names_ : list of str
        A short name for each group, as a run's report has it.
    descriptions_ : list of str
        When each group is busy, and how it differs from the others.
    marks_ : list
        The events' categories, if `X` was reduced with `mark`, in the order that `mark_rates` uses. Otherwise it is
        empty.
    chosen_ : dict
        The smoothing, and what else `auto` chose.
    model_ : object
        The fitted model. Its fields are internal.

    Examples
    --------
    >>> import numpy as np
    >>> from nhpp_dask import NHPPMixture
    >>> rng = np.random.default_rng(0)
    >>> X = [rng.normal(peak, 1.5, 300) for peak in (9, 15) * 3]
    >>> NHPPMixture(2, window=(0, 24)).fit_predict(X).tolist()
    [0, 1, 0, 1, 0, 1]
    """

    def __init__(
        self,
        n_components: int | str | range | None = 1,
        *,
        window: tuple[float, float] | None = None,
        period: float | None = None,
        n_basis: int | None = None,
        refine: int | None = None,
        box: tuple[float, float, float, float] | None = None,
        space_basis: int | None = None,
        by: str | None = _FITTING.by,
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

    @errors_reworded()
    @one_blas_thread()
    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the clusters.

        Parameters
        ----------
        X : list of arrays, or reduced observations
            For each observation its event times, or its points (x, y) or (x, y, t). Or the result of `reduce_events`.
        y : ignored
            Accepted for the sake of pipelines.

        Returns
        -------
        self
            The fitted estimator.
        """
        choosing = checked(Choosing, k=self.n_components, select=self.select)
        fitting, data = self._fitting(), self._reduced(X)
        with inputs.on_its_workers(data):
            result = cluster(data, choosing, fitting)
        placement = apply_model(data, result.model)
        self._adopt(placement, clustering_section(placement, result))
        self.labels_ = placement.labels_at(np.arange(len(data)))[data.order]
        self.log_likelihood_, self.converged_ = result.fit.log_likelihood, result.fit.converged
        self.history_, self.n_iter_ = np.array(result.fit.history), len(result.fit.history)
        self.selection_ = result.selection
        heed(result.notices, data.account.reading.accept)
        return self

    def fit_predict(self, X: Any, y: Any = None) -> Array:
        """Find the clusters, and return `labels_`.

        Parameters
        ----------
        X : list of arrays, or reduced observations
            As for `fit`.
        y : ignored
            Accepted for the sake of pipelines.

        Returns
        -------
        array of shape (observations,)
            The cluster of each.
        """
        return self.fit(X).labels_

    @property
    def weights_(self) -> Array:
        return self._saved().mixture.priors

    @property
    def n_components_(self) -> int:
        return len(self.weights_)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean log-likelihood of an observation.

        Parameters
        ----------
        X : list of arrays, or reduced observations
            As for `fit`.
        y : ignored
            Accepted for the sake of pipelines.

        Returns
        -------
        float
            Higher is better.
        """
        return float(self.score_samples(X).mean())

    def bic(self, X: Any) -> float:
        """The Bayesian information criterion, −2 ln L + p ln n, for n observations.

        p counts the weights and the rates' coefficients, or in space the degrees of freedom that smoothing leaves
        them. On the training data this is the value in `selection_`.

        Parameters
        ----------
        X : list of arrays, or reduced observations
            As for `fit`.

        Returns
        -------
        float
            Lower is better.
        """
        return self._criteria(X)["bic"]

    def aic(self, X: Any) -> float:
        """Akaike's information criterion, −2 ln L + 2p, with p as for `bic`.

        Parameters
        ----------
        X : list of arrays, or reduced observations
            As for `fit`.

        Returns
        -------
        float
            Lower is better.
        """
        return self._criteria(X)["aic"]

    def sample(self, n_samples: int = 1) -> tuple[list[Array], Array]:
        """Simulate observations from the model.

        Parameters
        ----------
        n_samples : int, default 1
            How many.

        Returns
        -------
        X : list of arrays
            The events of each.
        labels : array of shape (n_samples,)
            The cluster of each.
        """
        mixture, rng = self._saved().mixture, np.random.default_rng(self._fitting().seed)
        weights = mixture.components.parameters.weights
        drawn = rng.choice(len(weights), n_samples, p=weights / weights.sum())
        members = [member(mixture.unmarked, q, *inputs.span_of_arrays(self.model_), rng) for q in drawn]
        return members, self._names()[mixture.groups[drawn]]

    @one_blas_thread()
    def _criteria(self, X: Any) -> Criteria:
        mixture = self._saved().mixture
        return criteria(inputs.for_model(X, self.model_), mixture.components, mixture.smooth)[0]


class NHPPClassifier(ClassifierMixin, Estimator):
    """Classifies observations by Bayes' rule, with a rate, or a mixture of rates, for each class.

    Parameters
    ----------
    window : (start, end), optional
        The span of time in which events were recorded. By default it runs from the first training event to the last.
        Leave it out if `X` comes from `reduce_events`.
    period : float, optional
        The length of the cycle over which the pattern repeats, such as 24 for a day in hours. Leave it out if `X` comes
        from `reduce_events`.
    n_basis : int, optional
        How many B-splines in time make up a rate. More show finer detail. For arrays of times the default is 100. An
        `X` from `reduce_events` keeps the number that it was reduced with.
    refine : int, optional
        Events are summed in this many cells between two neighbouring knots of the splines. More cells bring the
        likelihood closer to that of the exact times. The default is 8, and fewer in space.
    box : (x0, y0, x1, y1), optional
        The rectangle that is modelled, when events are points in space. By default it encloses the training points,
        except any that lie far from the rest.
    space_basis : int, optional
        Basis functions along the box's longer side. By default 32, or 16 with time.
    by : {"rate", "shape"}, default "rate"
        "rate" compares volume and timing together, and "shape" compares timing alone.
    auto : bool, default True
        Chooses the smoothing from the data, and allows each observation's pattern to differ from its group's. False
        gives the model of Barrack and Preston's paper.
    smooth : float or "auto", optional
        The penalty on roughness, usually 0.1 to 100. By default the data choose it. Without `auto` there is none,
        except in space.
    components : int, optional
        How many rates are mixed in each class. Use more than 1 if a class holds several kinds of observation. By
        default models with several numbers are combined, and without `auto` it is 1.
    prior : {"equal", "empirical"}, optional
        The classes' prior probabilities. By default their shares of the training data, and without `auto` equal.
    calibrate : bool, default False
        Makes the probabilities match the accuracy that cross-validation finds on the training data. `auto` always does
        this.
    restarts : int, default 8
        How many times the EM algorithm is started. The best fit is kept.
    init : {"kmeans++", "random"}, default "kmeans++"
        How EM starts. "random" starts from random labels, as Barrack and Preston do.
    tol : float, default 0.0001
        EM stops when a round improves the objective by less than this for each ten observations.
    max_iter : int, default 300
        The most rounds of EM.
    random_state : int, RandomState, Generator or None, default 0
        Seeds every random choice.

    Attributes
    ----------
    classes_ : array of shape (k,)
        The labels, in the order of the columns of `predict_proba`.
    class_prior_ : array of shape (k,)
        Their prior probabilities.
    names_ : list of str
        A short name for each group, as a run's report has it.
    descriptions_ : list of str
        When each group is busy, and how it differs from the others.
    marks_ : list
        The events' categories, if `X` was reduced with `mark`, in the order that `mark_rates` uses. Otherwise it is
        empty.
    chosen_ : dict
        The smoothing, and what else `auto` chose.
    model_ : object
        The fitted model. Its fields are internal.

    Examples
    --------
    >>> import numpy as np
    >>> from nhpp_dask import NHPPClassifier
    >>> rng = np.random.default_rng(0)
    >>> X = [rng.normal(peak, 1.5, 300) for peak in (9, 15) * 3]
    >>> model = NHPPClassifier(window=(0, 24)).fit(X, ["early", "late"] * 3)
    >>> model.predict([rng.normal(15, 1.5, 300)]).tolist()
    ['late']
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
        by: str = _FITTING.classes_by,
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

    @errors_reworded()
    @one_blas_thread()
    def fit(self, X: Any, y: Any) -> Self:
        """Learn the classes.

        Parameters
        ----------
        X : list of arrays, or reduced observations
            For each observation its event times, or its points (x, y) or (x, y, t). Or the result of `reduce_events`.
        y : array-like of shape (observations,)
            The labels. An observation whose label is missing is not trained on.

        Returns
        -------
        self
            The fitted estimator.
        """
        options = checked(Classifying, **{name: getattr(self, name) for name in Classifying.model_fields})
        fitting, data = self._fitting(), self._reduced(X)
        trainer = Trainer.of(data, classes := inputs.classes_of(y, data), options, fitting)
        codes = classes.codes
        (trained,) = trainer.train([codes >= 0])
        self._adopt(apply_model(data, trained.model, classes=classes, units=trainer.units(codes >= 0)))
        if (codes < 0).any():
            heed([Notice("unlabelled", f"{(codes < 0).sum()} observations have no label, and were not trained on.")])
        heed(trainer.notices(trained.converged))
        return self

    @property
    def classes_(self) -> Array:
        return self._names()

    @property
    def class_prior_(self) -> Array:
        return self._saved().mixture.priors


def load_model(path: str | os.PathLike[str]) -> Any:
    """Open a saved model.

    Parameters
    ----------
    path : path or URL
        A model file, a run folder or a nightly folder. Of a nightly folder, the run that `latest.json` names is used.

    Returns
    -------
    NHPPMixture or NHPPClassifier
        Ready to predict.

    Examples
    --------
    >>> import numpy as np
    >>> from nhpp_dask import NHPPMixture, load_model
    >>> rng = np.random.default_rng(0)
    >>> X = [rng.normal(peak, 1.5, 300) for peak in (9, 15) * 3]
    >>> NHPPMixture(2, window=(0, 24)).fit(X).save("model.json")
    >>> load_model("model.json").n_components_
    2
    """
    return estimator_of(read_model(os.fspath(path)), {}, {})


def estimator_of(model: SavedModel, summary: Summary, diagnostics: dict[str, Any]) -> Any:
    mixture, basis = model.mixture, model.mixture.domain.axis
    shared: dict[str, Any] = {"by": mixture.by, "refine": mixture.domain.basis.refine}
    shared |= {"n_basis": basis.size} if mixture.domain.timed else {}
    shared |= {"box": place.box, "space_basis": place.size} if (place := mixture.domain.place) else {}
    shared |= (
        {"auto": True}
        if model.recipe.validated
        else {"auto": False, "smooth": mixture.smooth or (0 if place else None)}
    )
    if mixture.domain.timed and not mixture.domain.calendar:
        shared |= {"window": model.window if model.stated else None, "period": basis.length if basis.periodic else None}
    estimator: Estimator = NHPPMixture(len(mixture.names), **shared)
    if mixture.classifier and model.recipe.validated:
        estimator = NHPPClassifier(**shared)
    elif mixture.classifier:
        prior = "equal" if np.ptp(mixture.priors) == 0 else "empirical"
        calibrate = mixture.temperature != Temperature()
        estimator = NHPPClassifier(
            components=int(np.bincount(mixture.groups).max()), prior=prior, calibrate=calibrate, **shared
        )
    estimator.model_, estimator._seen = model, (summary, diagnostics)
    return estimator
