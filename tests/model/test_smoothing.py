import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from nhpp_dask import InputError, NHPPMixture, fit_rate
from nhpp_dask.model.bases.axis import Axis
from nhpp_dask.model.bases.bins import Resolution
from nhpp_dask.model.bases.penalties import STENCILS
from nhpp_dask.model.bases.time import TimeBasis
from nhpp_dask.model.solvers.interior_point import solve
from tests.helpers import reduced

T = np.arange(0, 24, 0.02)


def turns(rate):
    busy = rate[rate > 0.05 * rate.max()]
    return np.count_nonzero(np.diff(np.sign(np.diff(busy))))


@pytest.mark.parametrize("periodic", [False, True])
def test_the_penalised_optimum_is_cvxpys(periodic):
    basis, rng = TimeBasis((Axis(0, 24, 14, 4, periodic),)), np.random.default_rng(0)
    sums = basis.fine_sums(rng.normal(20, 3, 400) % 24) + 1e-3
    penalty = basis.penalty(sums[None], basis.integrals[None], np.array([30.0]), Resolution(4.0))
    found = solve(basis.system, sums[None], basis.integrals[None], penalties=penalty.bands())
    c, roughness = cp.Variable(14), 0
    for stencil, (weights,) in zip(STENCILS, penalty.weights, strict=True):
        assert weights.any()
        differences = np.array([np.roll(np.pad(stencil, (0, 14 - len(stencil))), j) for j in range(14)])
        roughness += weights @ cp.square(differences @ c) / 2
    cp.Problem(cp.Maximize(sums @ cp.log(basis.refinement @ c) - basis.integrals @ c - roughness)).solve()
    np.testing.assert_allclose(found[0], c.value, atol=2e-3 * c.value.max())
    assert penalty.at(c.value[None])[0] == pytest.approx(roughness.value)


def test_more_is_smoother_whatever_the_basis_or_the_unit():
    times = np.random.default_rng(0).normal(12, 3, 1000).clip(0, 24)
    rates = [fit_rate(times, (0, 24), smooth=smooth) for smooth in (0, 0.1, 10, 1e4)]
    assert np.all(np.diff([np.square(np.diff(rate(T), 2)).sum() for rate in rates]) < 0)
    assert [rate.integral() for rate in rates] == pytest.approx([1000] * 4, rel=1e-4)
    other = fit_rate(60 * times, (0, 1440), n_basis=160, smooth=10)
    assert np.abs(60 * other(60 * T) - rates[2](T)).sum() < 0.03 * rates[2](T).sum()
    with pytest.raises(InputError, match="write auto"):
        fit_rate(times, smooth=-1)


@pytest.mark.parametrize("lines", [1, 3])
def test_auto_removes_wiggles_and_keeps_the_opening_sharp(lines):
    times = np.random.default_rng(1).normal(12, 4, 6000)
    times = np.repeat(times[(times > 9) & (times < 18)], lines)
    rough, smooth = (fit_rate(times, (0, 24), smooth=smooth) for smooth in (0, "auto"))
    assert turns(smooth(T)) <= 5 < 15 < turns(rough(T))
    assert smooth(8.6) < 0.03 * smooth(9.4) and smooth(9.4) > 0.85 * smooth(10.0)


def test_the_staircase_goes_and_the_hourly_counts_stay():
    counts = np.round(1e5 * (1.1 + np.sin(np.arange(0.5, 24) / 24 * 4 * np.pi)))
    X = reduced(pd.DataFrame({"store": 1, "ts": np.arange(24), "n": counts}), count="n", resolution=1, period=24)
    rough, smooth = (NHPPMixture(smooth=smooth).fit(X).rate(T + 0.01)[0] for smooth in (0, "auto"))
    assert turns(smooth) <= 5 < 20 < turns(rough)
    np.testing.assert_allclose(smooth.reshape(24, -1).mean(axis=1), counts, atol=0.015 * counts.max())
