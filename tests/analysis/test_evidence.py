"""What is decided on a part of many observations."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from nhpp_dask.analysis.search.multistart import MOST_IN_A_PILOT
from nhpp_dask.analysis.selection.evidence import Evidence
from nhpp_dask.model.domain import Domain
from nhpp_dask.reduction.reduced import reduce_arrays
from nhpp_dask.simulate import Chain
from tests.analysis.searches import default_search


def search_of(arrays):
    return default_search(reduce_arrays(arrays, Domain.circle(24, False, 48, 4), 0, 24, True), 8)


@pytest.mark.parametrize(("overlap", "events"), [(0.9, 2**22), (0.0, 2**20)], ids=["faint", "clear"])
def test_faint_kinds_are_judged_by_more_events_than_clear_ones(overlap, events):
    chain = Chain(24_000, 200, kinds=8, overlap=overlap, noise=0, volume_spread=0)
    assert Evidence.of(search_of(chain.arrays())).sample.events.sum() == pytest.approx(events, rel=0.05)


def test_a_pilot_labels_everyone_though_it_seeds_half_and_the_kinds_take_turns():
    kinds = np.arange(2 * MOST_IN_A_PILOT) % 2
    times = np.random.default_rng(0).normal(9 + 6 * kinds[:, None], 1, (len(kinds), 20))
    assert adjusted_rand_score(kinds, search_of(list(times)).pilot(2).labels) == 1
