"""Counting who lives on a border, among points whose gaps are known."""

import numpy as np
import pytest

from nhpp_dask.analysis.selection.borders import borders, parted
from nhpp_dask.analysis.selection.points import Points

SEEDS = range(10)


def points(places, rng, blur=0.0):
    """With unit noise in six more directions. `blur` is what chance is said to move a member by."""
    places = np.c_[places, rng.standard_normal((len(places), 6))]
    return Points(places, blur**2 * np.eye(places.shape[1]), np.ones(len(places)))


def two_clouds(gap, n, seed, blur=0.0):
    rng = np.random.default_rng(seed)
    along = rng.standard_normal(n) + gap * (np.arange(n) % 2 - 0.5)
    (border,) = borders(points(along, rng, blur), (along > 0).astype(int))
    return border.state


@pytest.mark.parametrize("n", [24, 200, 3000])
def test_clouds_far_apart_leave_their_border_empty(n):
    assert {two_clouds(9, n, seed) for seed in SEEDS} == {"empty"}


@pytest.mark.parametrize("n", [24, 200, 3000])
def test_one_cloud_cut_in_two_does_not(n):
    assert "empty" not in {two_clouds(0, n, seed) for seed in SEEDS}


def test_members_that_chance_moves_across_a_border_say_nothing_of_it():
    assert {two_clouds(2, 3000, seed, blur=1.0) for seed in SEEDS} == {"unclear"}


@pytest.mark.parametrize("slices", [2, 3, 5])
def test_the_slices_of_a_curve_are_one_set(slices):
    for rng in map(np.random.default_rng, SEEDS):
        turn = rng.random(900)
        places = 20 * np.c_[np.cos(4 * turn), np.sin(4 * turn)] + rng.standard_normal((900, 2))
        labels = (turn * slices).astype(int)
        found = borders(points(places, rng), labels)
        assert [border.state for border in found if border.other == border.one + 1] == ["slice"] * (slices - 1)
        assert parted(labels, found).max() == 0


def test_a_rare_cloud_is_parted_from_the_slices_of_a_crowd():
    rng = np.random.default_rng(0)
    crowd = np.c_[rng.uniform(0, 30, 3000), rng.standard_normal(3000)]
    rare = rng.normal([15, 12], 1, (60, 2))
    labels = np.r_[crowd[:, 0] // 10, np.full(60, 3)].astype(int)
    sets = parted(labels, borders(points(np.r_[crowd, rare], rng), labels))
    assert sets.tolist() == [0] * 3000 + [1] * 60
