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
from nhpp_dask.model.block import Block, row_pieces
from nhpp_dask.model.ensemble import Model, Posterior
from nhpp_dask.model.likelihoods.likelihood import Components
from nhpp_dask.model.mixture import OutlierScale
from nhpp_dask.reduction.reduced import Reduced

VOLUME_BANDS = 8
BAND_SIZE = 100  # observations, at the least


@dataclass(frozen=True)
class Assessment:
    """A model applied to observations. The arrays are in block order."""

    model: Model
    posterior: Posterior
    outlier_score: Array
    dispersion: Array
    p_value: Array


def assess(data: Reduced, model: Model, exact: bool = False, learn_scale: bool = False) -> Assessment:
    """With `learn_scale` these observations set the standard for outliers, which the model then keeps."""
    if model.mixture.likelihood.varies:  # or habits of rounding would count as dispersion
        data, _ = allowing_for_heaps(data, auto=True)
    components, bins, scale = model.mixture.components, data.bins, model.mixture.outlier_scale
    posterior = posterior_of(data, model, exact)
    if learn_scale:
        rows = sample_rows(data)
        scale = OutlierScale(
            Residuals.of(data.blocks.take(rows), components, posterior.component[rows], bins).extra_variance()
        )
    measured = data.blocks.map(_measure, (components, bins, scale.variance), posterior.component)
    z_score, dispersion, p_value = np.concatenate(measured).T
    volume = np.log(np.maximum(data.events, 1))
    if learn_scale:
        scale = _by_volume(scale, volume[data.events > 0], z_score[data.events > 0])
    centre, spread = (np.interp(volume, scale.log_events, values) for values in (scale.centre, scale.spread))
    score = np.where(data.events > 0, (z_score - centre) / spread, 0.0)
    return Assessment(
        replace(model, mixture=replace(model.mixture, outlier_scale=scale)), posterior, score, dispersion, p_value
    )


def _measure(block: Block, task: tuple[Components, Bins, float], component: Array) -> Array:
    components, bins, variance = task
    parts = []
    for piece, member_of in zip(block.pieces(), row_pieces(component), strict=True):
        residuals = Residuals.of(piece, components, member_of, bins)
        if components.likelihood.varies:
            patterns = OwnPatterns.of(piece, components, member_of)
            z_score, p_value = patterns.z_score(), np.where(piece.events >= 5, patterns.p_value(), np.nan)
        else:
            z_score, p_value = residuals.z_score(variance), residuals.rescaling_p_value()
        parts.append(np.column_stack([z_score, residuals.dispersion(), p_value]))
    return np.concatenate(parts)


def _by_volume(scale: OutlierScale, volume: Array, z_score: Array) -> OutlierScale:
    """Large observations show their smooth quirks more clearly, so each is compared with those of its own size."""
    if len(volume) < 20:
        return scale
    bands = np.array_split(np.argsort(volume, kind="stable"), int(np.clip(len(volume) // BAND_SIZE, 1, VOLUME_BANDS)))
    centre = [float(np.median(z_score[band])) for band in bands]
    spread = [max(1.4826 * float(np.median(np.abs(z_score[b] - c))), 1.0) for b, c in zip(bands, centre, strict=True)]
    return OutlierScale(scale.variance, [float(np.median(volume[band])) for band in bands], centre, spread)
