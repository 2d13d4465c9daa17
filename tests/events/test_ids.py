import datetime as dt
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nhpp_dask import run_job
from nhpp_dask.events.fingerprints import in_digits
from nhpp_dask.events.ids import respelt
from tests.helpers import events_by_id, reduced, write

NOON = dt.datetime(2024, 1, 10, 12)
UUID = uuid.uuid5(uuid.NAMESPACE_OID, "store")
FORMS = {
    str(UUID): [
        (UUID.bytes, pa.uuid()),
        (UUID.bytes, pa.binary(16)),
        (UUID.bytes, pa.binary()),
        (str(UUID), pa.binary()),
    ],
    "S01": [(b"S01", pa.binary(3)), (b"S01\0\0", pa.binary(5)), (b"S01  ", pa.binary(5)), ("S01", pa.string_view())],
    "70": [(70, pa.uint64()), (70, pa.float32()), (Decimal(70), pa.decimal128(38, 18)), ("70.0000", pa.string())],
    "0": [(0, pa.int8()), (-0.0, pa.float64()), (Decimal(0), pa.decimal128(38, 10))],
    "1.5": [(1.5, pa.float64()), (Decimal("1.50"), pa.decimal128(5, 2))],
    "00ff10": [(b"\0\xff\x10", pa.binary(3)), (b"\0\xff\x10", pa.large_binary())],
    "2024-01-10": [(NOON.date(), pa.date32()), (dt.datetime(2024, 1, 10), pa.timestamp("ms", "UTC"))],
    "2024-01-10 12:00:00": [(NOON, pa.timestamp("ms")), (NOON, pa.timestamp("ns"))],
}


@pytest.mark.parametrize("text", FORMS)
def test_one_value_is_one_id_in_any_type(tmp_path, text):
    (tmp_path / "text.csv").write_text(f"store,ts\n{text},{NOON}\n")
    for number, (value, kind) in enumerate(FORMS[text]):
        write(tmp_path / f"{number}.parquet", store=pa.array([value, None], kind), ts=[NOON] * 2)
    assert events_by_id(reduced(tmp_path)) == {text: 1 + len(FORMS[text])}


def test_ids_and_labels_that_differ_in_case_stay_apart_if_that_is_accepted():
    events = pd.DataFrame({"store": ["Süd", "SÜD", "nord"], "t": [1.5, 2.5, 3.5]})
    labels = events.assign(label=["Mall", "mall", "Mall"])
    found = run_job("train", events, id="store", time="t", labels=labels, accept="spelt_twice").summary
    assert (found["observations"], found["k"]) == (3, 2)
    assert ["'SÜD' and 'Süd'" in found["warnings"][0], "'Mall' and 'mall'" in found["warnings"][1]] == [True, True]


def test_old_spellings_are_traced():
    assert [*map(respelt, [UUID.hex, b"S01".hex(), "1.50", "S01"])] == [str(UUID), "S01", "1.5", "S01"]


@given(st.lists(st.integers(-(2**63), 2**63 - 1) | st.sampled_from([0, 9, 10, -10, 10**18, 10**18 - 1])))
def test_whole_numbers_are_spelt_as_python_spells_them(numbers):
    assert in_digits(np.array(numbers, np.int64)).to_pylist() == list(map(str, numbers))


def test_numbers_that_seldom_repeat_are_the_same_ids_as_their_text():
    numbers = np.random.default_rng(0).integers(-9000, 9000, 50_000) * 1_000_003
    events = pa.table({"store": numbers, "ts": pa.array(np.arange(len(numbers)), pa.timestamp("s"))})
    as_text = events.set_column(0, "store", events[0].cast("string"))
    assert events_by_id(reduced(events, n_basis=4)) == events_by_id(reduced(as_text, n_basis=4))
