"""Whether to trust a model: dispersion, goodness of fit and outliers, measured on every observation."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nhpp_dask.analysis.diagnostics.own_patterns import OwnPatterns
from nhpp_dask.analysis.diagnostics.residuals import Residuals
from nhpp_dask.analysis.fitting import drawn_ranks
from nhpp_dask.analysis.heaps import allowing_for_heaps
from nhpp_dask.model.arrays import Array
from nhpp_dask.model.bases.bins import Bins
from nhpp_dask.model.block import Block, LocalBlocks, row_pieces
from nhpp_dask.model.ensemble import Model
from nhpp_dask.model.likelihoods.likelihood import Components
from nhpp_dask.model.mixture import OutlierScale
from nhpp_dask.reduction.reduced import Reduced

COUNTS_AT_ONCE = 2**20
FOR_VARIANCE = 4096  # observations
VOLUME_BANDS = 8
LEAST_FOR_SCALE = 20  # observations
BAND_SIZE = 100  # observations, at the least


class Measures(NamedTuple):
    """Of each observation against its own component. The last two are NaN for too few events."""

    z_score: Array
    dispersion: Array
    p_value: Array


@dataclass(frozen=True)
class Assessor:
    """Measures observations against a model's components. `variance` is that of a bin, beyond Poisson's."""

    components: Components
    bins: Bins
    variance: float

    @classmethod
    def of(cls, data: Reduced, model: Model, learn_variance: bool = False) -> "Assessor":
        """With `learn_variance` a sample of these observations sets the variance, and otherwise the model has it."""
        mixture = model.mixture
        if mixture.likelihood.varies:  # or habits of rounding would count as dispersion
            data, _ = allowing_for_heaps(data, coarsen=True)
        if not learn_variance:
            return cls(mixture.components, data.bins, mixture.outlier_scale.variance)
        sample = data.blocks.take(drawn_ranks(len(data), FOR_VARIANCE))
        component = np.concatenate(LocalBlocks(sample, data.blocks.threads).map(_own_components, model))
        variance = Residuals.of(sample, mixture.components, component, data.bins).extra_variance()
        return cls(mixture.components, data.bins, variance)

    def measure(self, block: Block, component: Array) -> Measures:
        rows = max(COUNTS_AT_ONCE // len(self.bins), 1)
        pieces = zip(block.pieces(rows), row_pieces(component, rows), strict=True)
        parts = [_measure(piece, self, own) for piece, own in pieces]
        return Measures(*map(np.concatenate, zip(*parts, strict=True)))


def _own_components(block: Block, model: Model) -> Array:
    return model.posterior(block, iter(())).component


def _measure(block: Block, assessor: Assessor, component: Array) -> Measures:
    components = assessor.components
    residuals = Residuals.of(block, components, component, assessor.bins)
    if components.likelihood.varies:
        z_score, p_value = OwnPatterns.of(block, components, component).z_score_and_p_value()
        p_value = np.where(block.events >= 5, p_value, np.nan)
    else:
        z_score, p_value = residuals.z_score(assessor.variance), residuals.rescaling_p_value()
    return Measures(z_score, residuals.dispersion().astype(np.float32), p_value.astype(np.float32))


def learn_outlier_scale(variance: float, events: Array, z_score: Array) -> OutlierScale:
    """Return the usual scores by volume, since large observations show their smooth quirks more clearly."""
    rows = np.argsort(events, kind="stable")
    rows = rows[events[rows] > 0]
    if len(rows) < LEAST_FOR_SCALE:
        return OutlierScale(variance)
    bands = np.array_split(rows, int(np.clip(len(rows) // BAND_SIZE, 1, VOLUME_BANDS)))
    volume = [float(np.median(np.log(np.maximum(events[band], 1)))) for band in bands]
    centre = [float(np.median(z_score[band])) for band in bands]
    spread = [max(1.4826 * float(np.median(np.abs(z_score[b] - c))), 1.0) for b, c in zip(bands, centre, strict=True)]
    return OutlierScale(variance, volume, centre, spread)


def outlier_scores(scale: OutlierScale, events: Array, z_score: Array) -> Array:
    """Return each z-score against those of observations of its own size."""
    volume = np.log(np.maximum(events, 1))
    centre, spread = (np.interp(volume, scale.log_events, values) for values in (scale.centre, scale.spread))
    return np.where(events > 0, (z_score - centre) / spread, 0.0)


def score_outliers(block: Block, task: tuple[Model, Assessor]) -> Array:
    model, assessor = task
    measures = assessor.measure(block, _own_components(block, model))
    return outlier_scores(model.mixture.outlier_scale, block.events, measures.z_score)
