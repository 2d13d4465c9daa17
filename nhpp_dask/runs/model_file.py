"""model.json."""

import itertools
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from nhpp_dask import storage
from nhpp_dask.analysis.profiles.blend import BORROWED, Blend, kernels
from nhpp_dask.errors import InputError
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
from nhpp_dask.results.saved_model import SavedModel
from nhpp_dask.runs import formats, upgrade
from nhpp_dask.runs.folder import resolve
from nhpp_dask.settings.reading import SIDE_TABLES, Reading
from nhpp_dask.settings.values import Frame

FORMS = {likelihood.form: likelihood for likelihood in (RandomEffects, Segments, Clumps)}


def encode_model(model: SavedModel) -> bytes:
    amounts = {"value", "decimal"}  # which a prediction does not need
    reading = model.reading.model_dump(exclude=amounts, exclude_defaults=True)
    for name in reading.keys() & SIDE_TABLES:
        table = str(reading[name])
        reading[name] = table if table == Frame.NAME else storage.absolute(table)
    window: dict[str, Any] = {
        "start": model.window[0],
        "end": model.window[1],
        "stated": model.stated,
        "weekdays": model.weekdays,
        "unseen": model.unseen,
    }
    context: dict[str, Any] = {"domain": _written_domain(model.mixture.domain), "window": window, "reading": reading}
    context |= {"findings": model.findings, "recipe": asdict(model.recipe), "blend": model.blend and vars(model.blend)}
    return formats.encode("model", context | _written(model))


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
    folder = resolve(location) if storage.children(location) else None
    location = f"{folder}/model.json" if folder else location
    stored = formats.load("model", location)
    try:
        saved = upgrade.model(stored, folder)
        window, domain = saved["window"], _domain(saved["domain"])
        return SavedModel(
            mixture=_mixture(saved, domain),
            assigner=_assigner(saved["committee"], domain),
            chosen=saved["chosen"],
            recipe=Recipe(**saved["recipe"]),
            reading=Reading(**saved["reading"]),
            window=(window["start"], window["end"]),
            stated=window["stated"],
            weekdays=window["weekdays"],
            unseen=window["unseen"],
            findings=saved["findings"],
            blend=_blend(saved["blend"], domain),
        )
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{location} is not a whole model ({error!r}). Restore it from a copy, or fit again."
        ) from None


def _blend(saved: dict[str, Any] | None, domain: Domain) -> Blend | None:
    if not saved:
        return None
    common = np.array(saved["common"], dtype=float).reshape(24 * max(domain.clock_days, 1))
    weights = np.array(saved["weights"], dtype=float).reshape(len(kernels(common, True)) + BORROWED)
    return Blend(weights, common)


def _mixture(saved: dict[str, Any], domain: Domain) -> Mixture:
    coefficients, weights, priors = (
        np.array(saved[name], dtype=float) for name in ("coefficients", "weights", "priors")
    )
    groups, names = np.array(saved["groups"], dtype=np.int64), list(saved["names"])
    consistent = coefficients.shape == (len(weights), domain.basis.size) and len(groups) == len(weights)
    consistent &= np.unique(groups).tolist() == list(range(len(names))) and len(priors) == len(names)
    if not consistent or saved["by"] not in ("rate", "shape") or not np.isfinite(coefficients.sum() + priors.sum()):
        raise ValueError("its parts do not fit together")
    likelihood, parameters = Poisson(domain.basis, saved["by"]), Parameters(coefficients, weights)
    if varied := saved["variation"]:
        bins = replace(domain.basis.stored_bins(varied["edges"]), within=varied["within"])
        likelihood = FORMS[varied["form"]](domain.basis, saved["by"], bins)
        packed = np.array(varied["spreads"], dtype=float).reshape(likelihood.initial(len(weights)).packed().shape)
        parameters = Effects.unpacked(coefficients, weights, packed)
    return Mixture(
        *(domain, likelihood, parameters, groups, names, priors),
        classifier=saved["kind"] == "classifier",
        temperature=Temperature(**saved["temperature"]),
        outlier_scale=OutlierScale(**saved["noise"]),
        smooth=saved["smooth"],
    )


def _assigner(saved: dict[str, Any] | None, domain: Domain) -> Stack | Mixture | None:
    if not saved:
        return None
    if not saved["doubt"]:
        return _mixture(saved["voters"][0], domain)
    learners: list[Learner] = [*_learners(saved, domain)]
    for view in saved["views"]:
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
