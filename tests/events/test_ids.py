import datetime as dt
import uuid
from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pytest

from nhpp_dask import run_job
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


def test_ids_and_labels_that_differ_in_case_stay_apart_with_a_warning():
    events = pd.DataFrame({"store": ["Süd", "SÜD", "nord"], "t": [1.5, 2.5, 3.5]})
    labels = events.assign(label=["Mall", "mall", "Mall"])
    with pytest.warns(UserWarning):
        found = run_job("train", events, id="store", time="t", labels=labels).summary
    assert (found["observations"], found["k"]) == (3, 2)
    assert ["'SÜD' and 'Süd'" in found["warnings"][0], "'Mall' and 'mall'" in found["warnings"][1]] == [True, True]


def test_old_spellings_are_traced():
    assert [*map(respelt, [UUID.hex, b"S01".hex(), "1.50", "S01"])] == [str(UUID), "S01", "1.5", "S01"]
