import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from nhpp_dask.reduction.kernels import radix_sorted


@given(st.integers(0, 62).flatmap(lambda bits: st.tuples(st.just(bits), st.lists(st.integers(0, 2**bits - 1)))))
def test_the_radix_sort_sorts(case):
    bits, values = case
    assert radix_sorted(np.array(values, dtype=np.int64), bits).tolist() == sorted(values)
