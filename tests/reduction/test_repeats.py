import numpy as np
import pandas as pd
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from nhpp_dask.events.fingerprints import fingerprints
from nhpp_dask.reduction.id_table import IdTable, rows_of
from nhpp_dask.reduction.partial import without_repeats

SMALL = st.integers(1, 3)


@given(st.lists(st.tuples(SMALL, SMALL, SMALL, SMALL), min_size=1, max_size=40), st.booleans())
def test_repeats_merge_as_a_group_by_would(rows, neighbours_first):
    frame = pd.DataFrame(rows, columns=["owner", "event", "time", "count"])
    frame = frame.astype({"owner": np.int32, "event": np.uint64})
    columns = {name: frame[name].to_numpy(copy=True) for name in frame}
    columns = without_repeats(columns, anywhere=False) if neighbours_first else columns
    merged = without_repeats(columns, anywhere=True)
    found = pd.DataFrame({"until": merged["time"], **merged}).set_index(["owner", "event"]).sort_index()
    groups = frame.sort_values(["time", "count"], ascending=[True, False]).groupby(["owner", "event"])
    pd.testing.assert_frame_equal(found, groups.first().assign(until=groups.time.max()), check_like=True)


@given(st.lists(st.integers(-(2**63), 2**63 - 1), min_size=1))
def test_a_number_and_its_digits_are_one_event_id(numbers):
    as_text = pa.array(list(map(str, numbers)))
    np.testing.assert_array_equal(fingerprints(pa.array(numbers)), fingerprints(as_text))


def test_other_spellings_are_other_event_ids():
    spellings = ["7", "07", "-7", "7a", "0", "-0", str(2**64 + 7), "R-100000007", "R-100000008"]
    assert len(set(fingerprints(pa.array(spellings)))) == len(spellings)


@given(st.lists(st.lists(st.text("ab東", max_size=12), min_size=1, max_size=90), min_size=1, max_size=4))
def test_each_id_keeps_one_row(batches):
    table, rows = IdTable(), {}
    for batch in batches:
        expected = [rows.setdefault(key, len(rows)) for key in batch]
        assert table.rows(pa.array(batch, pa.large_string())).tolist() == expected
    assert table.keys.to_pylist() == list(rows)


TEXTS = st.lists(st.text("ab\x1e", max_size=3), unique=True)


@given(TEXTS, TEXTS)
def test_ids_are_found_among_others_as_in_a_list(keys, among):
    found = rows_of(pa.array(keys, pa.large_string()), pa.array(among, pa.large_string()))
    assert found.to_pylist() == [among.index(key) if key in among else None for key in keys]
