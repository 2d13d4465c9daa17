import numpy as np
import pytest

from nhpp_dask import NHPPMixture
from nhpp_dask.report.descriptions import describe_groups

WIDE = (-20, -20, 20, 20)  # all the events are in its middle ninth


def blob(x, y, hour=None, n=300):
    rng = np.random.default_rng(0)
    points = rng.normal((x, y), 1.2, (n, 2))
    return points if hour is None else np.c_[points, rng.normal(hour, 2, n) % 24]


def first_clauses(one, other, **options):
    model = NHPPMixture(2, by="shape", box=WIDE, restarts=2, **options).fit([one, other] * 4)
    return [describe_groups(model.model_.mixture)[label].split(";")[0] for label in model.labels_[:2]]


def test_directions_are_from_the_middle_of_the_events():
    left, right = first_clauses(blob(-3, 0), blob(3, 0))
    assert "in the left, around (-3, 0)" in left and "in the right, around (3, 0)" in right


def test_two_peaks_are_both_named():
    wings, _ = first_clauses(np.r_[blob(-5, 0), blob(5, 0)], blob(0, 0, n=600))
    assert "left" in wings and "right" in wings


@pytest.mark.parametrize(("apart", "where"), [(0, "everywhere"), (4, "in the left")])
def test_a_difference_in_time_alone_is_not_put_down_to_a_place(apart, where):
    early, _ = first_clauses(blob(-apart, 0, 9), blob(apart, 0, 12), period=24, space_basis=12)
    assert where in early
