import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st

from nhpp_dask.model.domain import HOUR, SECOND
from nhpp_dask.reduction.hours import by_hour, one_row_each


@given(st.integers(1, 300), st.integers(1, 40), st.booleans(), st.sampled_from([-7, 480_000]))
def test_hours_equal_a_recount(events, hours, counted, first_hour):
    rng = np.random.default_rng(events)
    owners = np.array([5, 2, 9])
    codes = rng.integers(0, 3, events)
    times = first_hour * HOUR + rng.integers(0, hours * HOUR, events)
    counts = rng.integers(0, 3, events) if counted else None
    found = pd.DataFrame(one_row_each(by_hour(owners, codes, times, counts)))

    rows = pd.DataFrame({"owner": owners[codes], "second": times // SECOND, "count": 1 if counts is None else counts})
    by_owner_and_hour = rows[rows["count"] > 0].groupby(["owner", times[rows["count"] > 0] // HOUR], as_index=False)
    expected = by_owner_and_hour.agg(second=("second", "max"), count=("count", "sum"))
    assert found.to_numpy().tolist() == expected[list(found)].to_numpy().tolist()
