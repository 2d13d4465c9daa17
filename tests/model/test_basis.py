import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from nhpp_dask import InputError
from nhpp_dask.model.bases.axis import Axis
from nhpp_dask.model.bases.time import TimeBasis

bases = st.builds(Axis, st.just(-3.0), st.floats(1, 50), st.integers(4, 30), st.integers(1, 8), st.booleans())


def scipy_spline(basis, c):
    if basis.periodic:
        knots = basis.start + basis.length * np.arange(-3, basis.size + 4) / basis.size
        return BSpline(knots, np.r_[c, c[:3]], 3, extrapolate="periodic")
    inner = np.linspace(basis.start, basis.end, basis.size - 2)
    return BSpline(np.r_[[basis.start] * 3, inner, [basis.end] * 3], c, 3)


@given(bases)
def test_values_refinement_and_integrals_agree_with_scipy(basis):
    c = np.random.default_rng(0).uniform(1, 2, basis.size)
    t = np.linspace(basis.start, basis.end, 101)
    spline = scipy_spline(basis, c)
    fine = Axis(basis.start, basis.end, basis.fine_size, 1, basis.periodic)
    np.testing.assert_allclose(TimeBasis((basis,)).rates(c[None], t)[0], spline(t))
    np.testing.assert_allclose(scipy_spline(fine, basis.refinement.matrix @ c)(t), spline(t))
    assert TimeBasis((basis,)).integrals @ c == pytest.approx(spline.integrate(basis.start, basis.end))


@given(bases, st.floats(0, 1), st.floats(0, 1), st.integers(0, 3))
def test_exposure_is_the_exact_integral_over_part_periods(basis, one, other, turns):
    c = np.random.default_rng(0).uniform(1, 2, basis.size)
    start, end = basis.start + basis.length * np.sort([one, other])
    end += basis.length * turns * basis.periodic
    found = basis.exposure(np.array([start]), np.array([end]))[0] @ (basis.refinement.matrix @ c)
    assert found == pytest.approx(scipy_spline(basis, c).integrate(start, end), abs=1e-8)


@pytest.mark.parametrize("periodic", [False, True])
def test_spreading_keeps_events_and_moves_them_half_a_step(periodic):
    basis = Axis(0, 24, 100, 8, periodic)
    spreading = basis.spreading(1.0)
    np.testing.assert_allclose(spreading.sum(axis=1), 1)
    np.testing.assert_allclose((spreading @ basis.centres - basis.centres)[10:700] * 24, 0.5, atol=1e-9)


@pytest.mark.parametrize(
    "arguments", [(1, 1, 10, 8), (0, np.inf, 10, 8), (0, 1, 3, 8), (0, 1, 5000, 8), (0, 1, 4000, 64)]
)
def test_impossible_bases_are_refused(arguments):
    with pytest.raises(InputError):
        Axis(*arguments)


def test_a_product_of_one_leaves_its_axis_as_it_was():
    axis = Axis(0, 24, 4, 2, True)
    assert TimeBasis((axis,)).refinement.nnz < axis.refinement.matrix.nnz == 4 * axis.fine_size
