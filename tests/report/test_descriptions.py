from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nhpp_dask.model.domain import Domain
from nhpp_dask.model.likelihoods.likelihood import Parameters
from nhpp_dask.model.likelihoods.poisson import Poisson
from nhpp_dask.model.mixture import Mixture
from nhpp_dask.report.contrast import Slots
from nhpp_dask.report.descriptions import describe_groups, reason_for

DAY, WEEK = Domain.circle(24, True, 96, 1), Domain.circle(168, True, 672, 1)


def model(domain, *rates, by="shape"):
    t, k = domain.axis.start + domain.axis.length * domain.axis.centres, len(rates)
    coefficients = np.array([rate(t) for rate in rates], dtype=float) + 1e-6
    return Mixture(
        domain,
        Poisson(domain.basis, by),
        Parameters(coefficients, np.ones(k)),
        np.arange(k),
        list(range(k)),
        np.full(k, 1 / k),
    )


def shop(t):
    return 1.0 * ((t % 24 > 6) & (t % 24 < 22))


def rush(first, last):
    return lambda t: shop(t) * (1 + 1.5 * ((t % 24 > first) & (t % 24 < last)))


def test_what_was_planted_is_what_is_said():
    said = describe_groups(model(DAY, rush(7.5, 9), rush(17, 19), lambda t: shop(t) * (t < 14), shop))
    assert said[0].startswith("morning rush, 07:30-09:00")
    assert said[1].startswith("strong evening rush, 17:00-19:00")
    assert said[2] == "nothing after 14:00"


def test_days_of_the_week():
    def office(t):
        return rush(7.5, 9)(t) * np.where(t < 120, 1, 0.3)

    said = describe_groups(model(WEEK, office, lambda t: shop(t) * (t < 144), shop, shop))
    assert "morning rush, 07:30-09:00" in said[0] and said[0].endswith("quiet at weekends")
    assert "nothing on Sundays" in said[1]


def test_a_night_that_crosses_midnight():
    said = describe_groups(model(DAY, lambda t: shop(t) + 0.1 + 2 * ((t > 22) | (t < 1)), lambda t: shop(t) + 0.1))
    assert "night rush, 22:00-01:00" in said[0]


def test_volume_counts_by_rate_only():
    mixture = model(DAY, shop, lambda t: 3 * shop(t), by="rate")
    assert describe_groups(mixture) == ["low volume, 50% of the average", "high volume, 1.5 times the average"]
    assert "volume" not in "".join(describe_groups(replace(mixture, likelihood=Poisson(DAY.basis, "shape"))))


DOMAINS = [DAY, WEEK, Domain.interval(-1, 5, False, 20, 1), Domain.interval(0, 10**14, True, 20, 1)]


@given(
    st.sampled_from(DOMAINS), st.lists(st.integers(0, 3), min_size=1, max_size=12), st.sampled_from(["rate", "shape"])
)
def test_no_two_are_the_same_even_for_equal_rates(domain, kinds, by):
    said = describe_groups(model(domain, *(lambda t, n=n: 1 + np.sin(n * t) for n in kinds), by=by))
    assert len(set(said)) == len(kinds) and all(said)


@pytest.mark.parametrize(
    ("domain", "factor", "reason"),
    [
        (DAY, lambda t: t < 14, "nothing after 14:00"),
        (DAY, lambda t: t > 10, "nothing before 10:00"),
        (DAY, lambda t: (t < 12) | (t > 14), "nothing at 12:00-14:00"),
        (DAY, lambda t: 1 + 4 * ((t > 20) & (t < 21)), "4.0 times the usual share at 20:00-21:00"),
        (WEEK, lambda t: t < 120, "nothing at weekends"),
        (WEEK, lambda t: t % 24 < 14, "nothing after 14:00"),
        (DAY, lambda t: 1, "many small departures"),
    ],
)
def test_outliers_reasons(domain, factor, reason):
    edges = np.linspace(0, 1, 49 if domain is DAY else 169)
    t = domain.axis.length * (edges[1:] + edges[:-1]) / 2
    counts = np.random.default_rng(0).poisson(5000 * shop(t) * factor(t))
    assert reason_for(counts, shop(t), edges, Slots.of(domain, 24)) == reason
