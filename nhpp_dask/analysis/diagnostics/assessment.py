"""Whether to trust a model: dispersion, goodness of fit and outliers, measured on every observation."""

from dataclasses import dataclass, replace

import numpy as np

from nhpp_dask.analysis.diagnostics.own_patterns import OwnPatterns
from nhpp_dask.analysis.diagnostics.residuals import Residuals
from nhpp_dask.analysis.fitting import sample_rows
from nhpp_dask.analysis.heaps import allowing_for_heaps
from nhpp_dask.analysis.prediction import posterior_of
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.bins import Bins
from nhpp_dask.model.block import Block, collect, row_pieces
from nhpp_dask.model.ensemble import Model
from nhpp_dask.model.likelihoods.likelihood import Components
from nhpp_dask.model.mixture import OutlierScale
from nhpp_dask.reduction.partial import narrowed
from nhpp_dask.reduction.reduced import Reduced

VOLUME_BANDS = 8
BAND_SIZE = 100  # observations, at the least


@dataclass(frozen=True)
class Assessment:
    """A model applied to observations.

    The first two arrays are in id order, as results are, so that they are never copied. The rest are in block order.
    """

    model: Model
    probabilities: Array
    log_likelihood: Array
    labels: Array
    component: Array
    outlier_score: Array
    dispersion: Array
    p_value: Array


def assess(data: Reduced, model: Model, exact: bool = False, learn_scale: bool = False) -> Assessment:
    """With `learn_scale` these observations set the standard for outliers, which the model then keeps."""
    order = data.order
    if model.mixture.likelihood.varies:  # or habits of rounding would count as dispersion
        data, _ = allowing_for_heaps(data, coarsen=True)
    components, bins, scale = model.mixture.components, data.bins, model.mixture.outlier_scale
    posterior = posterior_of(data, model, exact)
    if learn_scale:
        rows = sample_rows(data)
        scale = OutlierScale(
            Residuals.of(data.blocks.take(rows), components, posterior.component[rows], bins).extra_variance()
        )
    for column in (*posterior.probabilities.T, posterior.log_likelihood):
        column[:] = column[order]
    score, dispersion, p_value = collect(data.blocks, _measure, (components, bins, scale.variance), posterior.component)
    if learn_scale:
        scale = _by_volume(scale, data.events, score)
    for own, events in zip(row_pieces(score), row_pieces(data.events), strict=True):
        volume = np.log(np.maximum(events, 1))
        centre, spread = (np.interp(volume, scale.log_events, values) for values in (scale.centre, scale.spread))
        own[:] = np.where(events > 0, (own - centre) / spread, 0.0)
    model = replace(model, mixture=replace(model.mixture, outlier_scale=scale))
    return Assessment(model, **vars(posterior), outlier_score=score, dispersion=dispersion, p_value=p_value)


def _measure(block: Block, task: tuple[Components, Bins, float], component: Array) -> list[Array]:
    components, bins, variance = task
    parts = []
    for piece, member_of in zip(block.pieces(), row_pieces(component), strict=True):
        residuals = Residuals.of(piece, components, member_of, bins)
        if components.likelihood.varies:
            z_score, p_value = OwnPatterns.of(piece, components, member_of).z_score_and_p_value()
            p_value = np.where(piece.events >= 5, p_value, np.nan)
        else:
            z_score, p_value = residuals.z_score(variance), residuals.rescaling_p_value()
        parts.append((z_score, residuals.dispersion().astype(np.float32), p_value.astype(np.float32)))
    return list(map(np.concatenate, zip(*parts, strict=True)))


def _by_volume(scale: OutlierScale, events: Array, z_score: Array) -> OutlierScale:
    """Large observations show their smooth quirks more clearly, so each is compared with those of its own size."""
    rows = np.argsort(narrowed(events.astype(np.int64)), kind="stable")[np.count_nonzero(events <= 0) :]
    if len(rows) < 20:
        return scale
    bands = np.array_split(rows, int(np.clip(len(rows) // BAND_SIZE, 1, VOLUME_BANDS)))
    volume = [float(np.median(np.log(np.maximum(events[band], 1)))) for band in bands]
    centre = [float(np.median(z_score[band])) for band in bands]
    spread = [max(1.4826 * float(np.median(np.abs(z_score[b] - c))), 1.0) for b, c in zip(bands, centre, strict=True)]
    return OutlierScale(scale.variance, volume, centre, spread)
