import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad, simpson
from scipy.interpolate import BSpline

from nhpp_dask import NHPPMixture, fit_rate
from nhpp_dask.model.bases.axis import Axis
from nhpp_dask.model.bases.basis import EXACT
from nhpp_dask.model.bases.place import Place
from nhpp_dask.model.bases.space import SpaceBasis
from nhpp_dask.model.domain import Domain
from nhpp_dask.model.solvers.interior_point import solve
from nhpp_dask.reduction.reduced import reduce_arrays
from tests.helpers import sums

BOX = (0, 0, 1, 1)


def blobs(count, width=2, seed=0):
    rng = np.random.default_rng(seed)
    points = np.r_[
        rng.normal(0.3, 0.15, (count, width)), rng.normal(0.7, 0.2, (count, width)), rng.random((count, width))
    ]
    return points[((points > 0) & (points < 1)).all(axis=1)]


def design(points, size):
    """SciPy's B-splines, multiplied out. The first column varies fastest."""
    knots, rows = np.r_[[0] * 3, np.linspace(0, 1, size - 2), [1] * 3], np.ones((len(points), 1))
    for column in points.T:
        rows = (BSpline.design_matrix(column, knots, 3).toarray()[:, :, None] * rows[:, None]).reshape(len(points), -1)
    return rows


def lattice(steps, width):
    return np.stack(np.meshgrid(*[(np.arange(steps) + 0.5) / steps] * width), axis=-1).reshape(-1, width)


@pytest.mark.parametrize(("width", "size"), [(2, 4), (2, 6), (2, 8), (3, 4)])
def test_the_fit_is_close_to_the_optimum_on_the_raw_points(width, size):
    points, grid = blobs(700, width), lattice(40 if width == 2 else 14, width)
    knots = np.r_[[0] * 3, np.linspace(0, 1, size - 2), [1] * 3]
    integrals = np.prod(np.meshgrid(*[(knots[4:] - knots[:-4]) / 4] * width), axis=0).ravel()
    c = cp.Variable(size**width)
    objective = cp.Maximize(cp.sum(cp.log(design(points, size) @ c)) / len(points) - integrals @ c)
    cp.Problem(objective, [design((grid - grid.min()) / np.ptp(grid), size) @ c >= 0]).solve("CLARABEL")
    best = len(points) * design(grid, size) @ c.value
    time = {"window": (0, 1), "n_basis": size, "refine": 37} if width == 3 else {}
    ours = NHPPMixture(box=BOX, space_basis=size, smooth=0, **time).fit([points]).rate(grid)[0]
    assert np.abs(ours - best).sum() / best.sum() < 0.02


@pytest.mark.parametrize(("refine", "most"), [(1, 0), (2, 0), (2, 1000)])
def test_the_penalised_step_is_the_convex_optimum(refine, most, monkeypatch):
    monkeypatch.setattr("nhpp_dask.model.bases.space.MOST_FACTORED", most)
    basis = SpaceBasis((Axis(0, 24, 4, refine, True), Axis(0, 1, 4, refine), Axis(0, 2, 5, refine)), timed=True)
    weights = np.random.default_rng(0).gamma(0.3, 5, basis.fine_size) + 0.01
    penalty = basis.penalty(weights[None], basis.integrals[None], np.array([1e4]), EXACT)
    c = cp.Variable(basis.size)
    eye, rough = np.eye(basis.size).reshape(*basis.shape, -1), 0
    for axis, weight in enumerate(penalty.weights[0]):
        bends = (eye - 2 * np.roll(eye, -1, axis) + np.roll(eye, -2, axis)).reshape(basis.size, -1)
        rough += weight @ cp.square(bends @ c) / 2
    cp.Problem(cp.Maximize(weights @ cp.log(basis.refinement @ c) - basis.integrals @ c - rough)).solve("CLARABEL")
    ours = solve(basis.system, weights[None], basis.integrals[None], penalties=penalty.bands())
    np.testing.assert_allclose(ours[0], c.value, atol=2e-3 * c.value.max())
    assert penalty.at(c.value[None])[0] == pytest.approx(rough.value) and rough.value > 1


@given(st.integers(4, 9), st.integers(1, 3), st.booleans(), st.integers(1, 3000))
def test_the_sums_are_those_of_each_event(size, refine, timed, count):
    points = np.random.default_rng(count).random((count, 2 + timed))
    domain = Domain(Axis(0, 1, size, refine), place=Place(BOX, False, size, refine, timed))
    ours, cells = sums(reduce_arrays([points, points[:1]], domain, 0, 1, True))[0], (size - 3) * refine
    naive = design((np.floor(points * cells * 16) + 0.5) / cells / 16, cells + 3).sum(axis=0)
    assert ours.sum() == count and ours.min() >= 0
    assert np.abs(ours - naive).sum() < 0.04 * count


def test_a_rate_is_never_negative_and_integrates_to_its_events():
    points, line = blobs(300) * (4, 1), np.linspace(0, 1, 401)
    rate = fit_rate(points[points[:, 0] < 2], box=(0, 0, 4, 1), space_basis=10, smooth=0)
    grid = np.stack(np.meshgrid(4 * line, line), axis=-1)
    assert rate.basis.evaluate(grid.reshape(-1, 2)).apply(rate.coefficients[None]).min() >= 0
    assert simpson(simpson(rate(grid), x=4 * line), x=line) == pytest.approx(rate.integral(), rel=1e-6)
    assert rate.integral() == pytest.approx((points[:, 0] < 2).sum(), rel=1e-4)


def test_smoothing_is_on_by_default_and_helps():
    grid, X = lattice(30, 2), [np.random.default_rng(0).beta(2, 2, (400, 2))]
    truth = 400 * np.prod(6 * grid * (1 - grid), axis=1)
    smooth, rough = (np.abs(NHPPMixture(box=BOX, smooth=s).fit(X).rate(grid)[0] - truth).mean() for s in (None, 0))
    assert smooth < 0.2 * 400 < rough / 1.5


@pytest.mark.parametrize("box", [(-96, 29, -95, 30), (170, -20, -170, 60), (-180, -90, 180, 90)])
def test_areas_on_the_globe_are_true(box):
    place, a, e2 = Place(box, True, 8, 1, False), 6378.137, 0.00669437999

    def strip(lat):  # the two radii of curvature, times the cosine
        return a**2 * (1 - e2) * np.cos(lat) / (1 - e2 * np.sin(lat) ** 2) ** 2

    area = np.radians((box[2] - box[0]) % 360 or 360) * quad(strip, *np.radians(box[1::2]))[0]
    assert place.axes[0].length * place.axes[1].length == pytest.approx(area, rel=1e-8)
    lon, lat = np.array(box[::2], float), np.array(box[1::2], float)
    np.testing.assert_allclose(place.unprojected(*place.projected(lon, lat)), (lon, lat), atol=1e-5)
    assert place.spots(lon, lat).min() >= 0
