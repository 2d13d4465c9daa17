import numpy as np
import pandas as pd
import pytest

from nhpp_dask.analysis.search.pilot import effect_bins
from nhpp_dask.analysis.selection.coarsening import Coarsening
from tests.analysis.searches import default_search
from tests.helpers import reduced


@pytest.mark.parametrize(
    "options", [{}, {"period": "week"}, {"period": "none"}, {"mark": "till"}, {"resolution": "1h"}]
)
def test_fewer_cells_keep_the_counts_and_the_exposure_of_every_bin(retail, options):
    events = pd.read_parquet(retail / "events").assign(till=lambda frame: frame.index % 3)
    data = reduced(events, **options)
    search = default_search(data, 2)
    coarse = Coarsening.of(search.alone(search.sample), effect_bins(data), 4).search
    assert coarse.problem.basis.fine_size < data.domain.basis.fine_size / 3
    before, after = effect_bins(data).matrix, effect_bins(coarse.data).matrix
    np.testing.assert_allclose(coarse.sample.times(after), search.sample.times(before), atol=1e-9)
    np.testing.assert_allclose(coarse.sample.exposures @ after, search.sample.exposures @ before)
