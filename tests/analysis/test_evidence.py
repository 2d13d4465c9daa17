import pytest

from nhpp_dask.analysis.fitting import problem_for, recipe_for
from nhpp_dask.analysis.search.multistart import Search
from nhpp_dask.analysis.selection.evidence import Evidence
from nhpp_dask.model.domain import Domain
from nhpp_dask.reduction.reduced import reduce_arrays
from nhpp_dask.settings.model import Fitting
from nhpp_dask.simulate import Chain


@pytest.mark.parametrize(("overlap", "events"), [(0.9, 2**22), (0.0, 2**20)], ids=["faint", "clear"])
def test_faint_kinds_are_judged_by_more_events_than_clear_ones(overlap, events):
    chain = Chain(24_000, 200, kinds=8, overlap=overlap, noise=0, volume_spread=0)
    data, fitting = reduce_arrays(chain.arrays(), Domain.circle(24, False, 48, 4), 0, 24, True), Fitting()
    recipe = recipe_for(data, fitting, "shape")
    search = Search.of(data, problem_for(data, fitting, recipe, None, 8), fitting, recipe)
    assert Evidence.of(search).sample.events.sum() == pytest.approx(events, rel=0.05)
