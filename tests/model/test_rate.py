import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.interpolate import BSpline

from nhpp_dask import InputError, NHPPMixture, fit_rate
from nhpp_dask.errors import RunError
from nhpp_dask.model.bases.axis import Axis
from nhpp_dask.model.bases.time import TimeBasis
from nhpp_dask.model.rate import thin
from nhpp_dask.model.solvers.interior_point import solve
from nhpp_dask.simulate import PAPER_END, PAPER_RATES

CASES = {
    "sine": (PAPER_RATES["lambda2"], PAPER_END, 10),
    "steps": (PAPER_RATES["lambda3"], PAPER_END, 10),
    "closed at night": (lambda t: 100.0 * ((t > 9) & (t < 17)), 24, 25),
}


def convex_optimum(times, end, n_basis=100):
    """The paper's problem on the raw events, with SciPy's splines and the constraint on a dense grid."""
    knots = np.r_[[0] * 3, np.linspace(0, end, n_basis - 2), [end] * 3]
    c, level = cp.Variable(n_basis), len(times) / end
    at_events, on_grid = (BSpline.design_matrix(t, knots, 3) for t in (times, np.linspace(0, end, 4000)))
    objective = cp.sum(cp.log(at_events @ c)) - level * (knots[4:] - knots[:-4]) / 4 @ c
    problem = cp.Problem(cp.Maximize(objective), [on_grid @ c >= 0])
    problem.solve(solver=cp.CLARABEL)
    return problem.value + len(times) * np.log(level), BSpline(knots, level * c.value, 3)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("case", CASES)
def test_the_papers_exact_and_reduced_fits_reach_the_convex_optimum(case):
    shape, end, scale = CASES[case]
    times = thin(shape, 100, 0, end, np.random.default_rng(0), scale)
    best, spline = convex_optimum(times, end)
    t = np.linspace(0, end, 50_001)

    exact = fit_rate(times, window=(0, end), auto=False)
    assert exact.log_likelihood(times) == pytest.approx(best, abs=0.2)
    assert exact.integral() == pytest.approx(len(times), abs=1e-3)

    from_sums = NHPPMixture(window=(0, end), auto=False).fit([times])
    rate = from_sums.rate(t)[0]
    assert np.log(from_sums.rate(times)).sum() - np.trapezoid(rate, t) > best - 1 - 1e-4 * len(times)
    for found in (rate, exact(t)):
        assert np.abs(found - spline(t)).sum() < 0.01 * spline(t).sum()
    unclipped = exact.basis.evaluate(t).matrix
    assert (unclipped @ exact.coefficients).min() >= 0
    assert (unclipped @ from_sums.model_.mixture.parameters.coefficients[0]).min() > 0


@given(st.integers(4, 40), st.booleans(), st.floats(0, 11), st.floats(0.01, 1), st.integers(0, 99))
def test_solver_meets_the_optimality_condition_from_any_start(size, periodic, magnitude, open_share, seed):
    basis, rng = TimeBasis((Axis(0, 1, size, 4, periodic),)), np.random.default_rng(seed)
    weights = 10**magnitude / basis.fine_size * rng.random(basis.fine_size) * (basis.axis.centres < open_share) + 1e-3
    for start in (None, rng.random((1, size)) ** 9 + 1e-9):
        (c,) = solve(basis.system, weights[None], basis.integrals[None], start)
        d = basis.refinement @ c
        assert d.min() > 0
        assert basis.integrals @ c == pytest.approx(weights.sum(), rel=1e-6)
        np.testing.assert_allclose(weights / d @ basis.refinement, basis.integrals, rtol=0.02)


@pytest.mark.parametrize("count", [0, 1, 1_000_000])
def test_any_number_of_events_on_a_window_away_from_zero(count):
    times = np.random.default_rng(0).uniform(1000, 1010, count)
    rate = fit_rate(times, window=(1000, 1010))
    assert rate.integral() == pytest.approx(count, abs=1e-3)
    assert np.isfinite(rate.log_likelihood(times))


@pytest.mark.parametrize("times", [[1, 2, 11], [1, np.nan], [[1, 2]], ["1"]])
def test_bad_times_are_refused(times):
    with pytest.raises(InputError):
        fit_rate(times, window=(0, 10))


def test_thinning_follows_the_rate():
    times = thin(lambda t: 4000 * t, 4000, 0, 1, np.random.default_rng(0))
    assert abs(len(times) - 2000) < 4 * np.sqrt(2000)
    assert stats.kstest(times**2, "uniform").pvalue > 0.01


def test_a_solve_that_fails_from_a_cold_start_says_so():
    basis = TimeBasis((Axis(0, 1, 8, 2),))
    with pytest.raises(RunError, match="no optimum"):
        solve(basis.system, np.ones((1, basis.fine_size)), np.full((1, 8), np.nan))
