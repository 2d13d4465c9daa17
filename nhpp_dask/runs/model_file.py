"""model.json."""

import itertools
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from nhpp_dask import storage
from nhpp_dask.errors import InputError
from nhpp_dask.events.gaps import weekdays_with_events
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.axis import Axis
from nhpp_dask.model.bases.place import Place
from nhpp_dask.model.domain import Domain
from nhpp_dask.model.ensemble import Learner, LinearLearner, Model, Stack, View
from nhpp_dask.model.likelihoods.clumps import Clumps
from nhpp_dask.model.likelihoods.effects import Effects
from nhpp_dask.model.likelihoods.likelihood import Parameters
from nhpp_dask.model.likelihoods.poisson import Poisson
from nhpp_dask.model.likelihoods.random_effects import RandomEffects, Segments
from nhpp_dask.model.mixture import Mixture, OutlierScale, Temperature
from nhpp_dask.model.recipe import Recipe
from nhpp_dask.reduction.reduced import Account
from nhpp_dask.runs import formats
from nhpp_dask.runs.folder import resolve
from nhpp_dask.runs.summary import Group
from nhpp_dask.settings.reading import SIDE_TABLES, Reading
from nhpp_dask.settings.values import Frame

FORMS = {likelihood.form: likelihood for likelihood in (RandomEffects, Segments, Clumps)}


@dataclass(frozen=True, kw_only=True)
class SavedModel(Model):
    """A model, how its events were read, and the window that it was fitted on (`stated` if a user chose it)."""

    reading: Reading
    window: tuple[float, float]
    stated: bool
    weekdays: list[int] | None = None  # on which it saw events, if that is known
    unseen: Sequence[Sequence[float]] = ()  # the stretches of its time axis that nobody watched
    findings: list[Group] | None = None  # what was said of each group when it was fitted, if that is known

    @classmethod
    def of(cls, model: Model, account: Account) -> "SavedModel":
        parts = model.mixture, model.assigner, model.chosen, model.recipe
        window = account.start, account.end
        weekdays = weekdays_with_events(account.tally, *window) if model.mixture.domain.calendar else None
        reading, stated, unseen = account.reading, account.window_stated, account.unseen
        return cls(*parts, reading=reading, window=window, stated=stated, weekdays=weekdays, unseen=unseen)

    def __repr__(self) -> str:
        return f"<saved {self.mixture!r}>"

    def mark_rates(self, t: Array) -> Array:
        """Return the mixture's, with NaN at the times that nobody watched."""
        return np.where(self.is_unseen(t), np.nan, self.mixture.mark_rates(t))

    def is_unseen(self, t: Array) -> Array:
        axis, times = self.mixture.domain.axis, self.mixture.domain.times_of(t)
        if axis.periodic:
            times = axis.start + (times - axis.start) % axis.length
        edges = np.ravel(self.unseen)
        return np.searchsorted(edges, np.minimum(times, np.nextafter(axis.end, -np.inf)), side="right") % 2 == 1

    def encode(self) -> bytes:
        amounts = {"value", "decimal"}  # which a prediction does not need
        reading = self.reading.model_dump(exclude=amounts, exclude_defaults=True)
        for name in reading.keys() & SIDE_TABLES:
            table = str(reading[name])
            reading[name] = table if table == Frame.NAME else storage.absolute(table)
        window: dict[str, Any] = {
            "start": self.window[0],
            "end": self.window[1],
            "stated": self.stated,
            "weekdays": self.weekdays,
            "unseen": self.unseen,
        }
        context: dict[str, Any] = {"domain": _written_domain(self.mixture.domain), "window": window, "reading": reading}
        context |= {"findings": self.findings, "recipe": asdict(self.recipe)}
        return formats.encode("model", context | _written(self))


def _written_domain(domain: Domain) -> dict[str, Any]:
    written = {"basis": asdict(domain.axis), "calendar": domain.calendar, "origin": domain.origin}
    written |= {"marks": domain.marks} if domain.marks else {}
    return written | ({"place": asdict(domain.place)} if domain.place else {})


def _domain(saved: dict[str, Any]) -> Domain:
    place = Place(**saved["place"] | {"box": tuple(saved["place"]["box"])}) if "place" in saved else None
    return Domain(Axis(**saved["basis"]), saved["calendar"], saved["origin"], place, tuple(saved.get("marks", ())))


def _written(model: Model) -> dict[str, Any]:
    mixture = model.mixture
    return {
        "kind": "classifier" if mixture.classifier else "mixture",
        **{name: getattr(mixture, name) for name in ("by", "names", "priors", "groups")},
        **{name: getattr(mixture.parameters, name) for name in ("weights", "coefficients")},
        "temperature": asdict(mixture.temperature),
        "noise": asdict(mixture.outlier_scale),
        "smooth": mixture.smooth,
        "variation": _written_effects(mixture),
        "committee": model.assigner and _written_assigner(model.assigner),
        "chosen": model.chosen,
    }


def _written_assigner(assigner: Stack | Mixture) -> dict[str, Any]:
    """Segments are written as a stack of one with no floor. Weights run over voters, layers and `views`."""
    stack = assigner if isinstance(assigner, Stack) else Stack([assigner], np.ones(1), 0.0)
    written: dict[str, Any] = _written_learners(stack.learners) | {"weights": stack.weights, "doubt": stack.floor}
    views = [own for own in stack.learners if isinstance(own, View)]
    for target, some in itertools.groupby(views, lambda view: view.target):
        inner = [replace(own.learner, temperature=own.temperature) for own in some]
        seen = {"basis": asdict(target.axis), "marked": bool(target.marks)}
        written.setdefault("views", []).append(_written_learners(inner) | seen)
    return written


def _written_learners(learners: Sequence[Learner]) -> dict[str, Any]:
    linear = [own for own in learners if isinstance(own, LinearLearner)]
    arrays = [{"edges": own.bins.stored, "slopes": own.slopes, "intercepts": own.intercepts} for own in linear]
    layers = [{**layer, "temperature": vars(own.temperature)} for layer, own in zip(arrays, linear, strict=True)]
    return {"voters": [_written(Model(own)) for own in learners if isinstance(own, Mixture)], "layers": layers}


def _written_effects(mixture: Mixture) -> dict[str, Any] | None:
    if not isinstance(own := mixture.likelihood, RandomEffects):
        return None
    packed = mixture.parameters.packed()
    return {"edges": own.bins.stored, "form": own.form, "within": own.bins.within, "spreads": packed}


def read_model(location: str) -> SavedModel:
    """From a model file, a run folder, or a nightly folder's latest run."""
    location = storage.absolute(location)
    if storage.children(location):
        location = f"{resolve(location)}/model.json"
    saved = formats.load("model", location)
    try:
        window, domain = saved["window"], _domain(saved["domain"])
        mixture, assigner = _mixture(saved, domain), _assigner(saved.get("committee"), domain)
        recipe = Recipe(**saved["recipe"]) if "recipe" in saved else _implied_recipe(mixture, assigner, saved)
        model = mixture, assigner, saved.get("chosen"), recipe
        reading, edges = _reading(saved), (window["start"], window["end"])
        known = {
            "weekdays": window.get("weekdays"),
            "unseen": window.get("unseen", ()),
            "findings": saved.get("findings"),
        }
        return SavedModel(*model, reading=reading, window=edges, stated=window["stated"], **known)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{location} is not a whole model ({error!r}). Restore it from a copy, or fit again."
        ) from None


def _reading(saved: dict[str, Any]) -> Reading:
    """Before version 5, every day counted as watched, and rounded times were taken as they stood."""
    if saved["format_version"] >= 5 or not saved["reading"].get("time"):
        return Reading(**saved["reading"])
    return Reading(**{"empty_days": "zero", "accept": ["rounded_times"]} | saved["reading"])


def _implied_recipe(mixture: Mixture, assigner: Stack | Mixture | None, saved: dict[str, Any]) -> Recipe:
    """Return the recipe of a model before version 5.

    Joined clusters carry on as groups, and clumps as the groups or segments whose borders they redrew.
    """
    if not (chosen := saved.get("chosen")):
        return Recipe.of_paper(mixture.by, mixture.smooth)
    recipe = Recipe(mixture.by, "groups", mixture.smooth, coarse_smooth=0.0, variation=mixture.likelihood.varies)
    if not chosen.get("segments"):
        return recipe
    if not isinstance(assigner, Mixture):
        return replace(recipe, kind="mix")
    return replace(recipe, kind="segments", coarse_smooth=None if chosen.get("clumps") else assigner.smooth)


def _mixture(saved: dict[str, Any], domain: Domain) -> Mixture:
    """Version 1 has no smoothing, variation or committee."""
    coefficients, weights, priors = (
        np.array(saved[name], dtype=float) for name in ("coefficients", "weights", "priors")
    )
    groups, names = np.array(saved["groups"], dtype=np.int64), list(saved["names"])
    consistent = coefficients.shape == (len(weights), domain.basis.size) and len(groups) == len(weights)
    consistent &= np.unique(groups).tolist() == list(range(len(names))) and len(priors) == len(names)
    if not consistent or saved["by"] not in ("rate", "shape") or not np.isfinite(coefficients.sum() + priors.sum()):
        raise ValueError("its parts do not fit together")
    extras = saved["kind"] == "classifier", Temperature(**saved["temperature"]), OutlierScale(**saved["noise"])
    likelihood, parameters = Poisson(domain.basis, saved["by"]), Parameters(coefficients, weights)
    if varied := saved.get("variation"):
        bins = replace(domain.basis.stored_bins(varied["edges"]), within=varied["within"])
        likelihood = FORMS[varied["form"]](domain.basis, saved["by"], bins)
        packed = np.array(varied["spreads"], dtype=float).reshape(likelihood.initial(len(weights)).packed().shape)
        parameters = Effects.unpacked(coefficients, weights, packed)
    return Mixture(domain, likelihood, parameters, groups, names, priors, *extras, saved.get("smooth", 0.0))


def _assigner(saved: dict[str, Any] | None, domain: Domain) -> Stack | Mixture | None:
    if not saved:
        return None
    if not saved["doubt"]:
        return _mixture(saved["voters"][0], domain)
    learners: list[Learner] = [*_learners(saved, domain)]
    for view in saved.get("views", ()):  # which came with version 3
        target = replace(domain if view["marked"] else domain.unmarked, axis=Axis(**view["basis"]))
        learners += [View(own, domain, target, own.temperature) for own in _learners(view, target)]
    return Stack(learners, np.array(saved["weights"], dtype=float).reshape(len(learners)), saved["doubt"])


def _learners(saved: dict[str, Any], domain: Domain) -> list[Mixture | LinearLearner]:
    return [*(_mixture(own, domain) for own in saved["voters"]), *(_layer(own, domain) for own in saved["layers"])]


def _layer(saved: dict[str, Any], domain: Domain) -> LinearLearner:
    slopes, intercepts = (np.array(saved[name], dtype=float) for name in ("slopes", "intercepts"))
    slopes = slopes.reshape(-1, len(intercepts))
    return LinearLearner(
        domain.basis.stored_bins(saved["edges"]), slopes, intercepts, Temperature(**saved["temperature"])
    )
