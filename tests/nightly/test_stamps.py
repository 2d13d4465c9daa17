import os
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from nhpp_dask import run_job
from nhpp_dask.nightly.migration import from_format_4
from tests.helpers import summary, table
from tests.nightly.nights import NIGHTLY, date, day_of_events, published, stores


def test_a_new_owner_causes_no_reading_and_a_rewrite_does(cli):
    def files_read():
        cli(f"nightly events {NIGHTLY} -k 2 --as-of {date(7)} --out out")
        time.sleep(0.02)  # a ctime moves in steps
        return summary(published())["nightly"]["state"]["files_read"]

    Path("events").mkdir()
    for day in range(7):
        day_of_events(day, stores(0, 4)).to_csv(f"events/{day}.csv", index=False)
    assert files_read() == 7
    for _ in range(2):
        for path in Path("events").iterdir():
            os.chown(path, -1, path.stat().st_gid)
        assert files_read() == 0

    path, events = Path("events/3.csv"), table(published()).set_index("store").events
    before = path.stat()
    path.write_text(path.read_text().replace("k0-5,", "k0-6,", 1))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert files_read() == 1
    assert table(published()).set_index("store").events["k0-6"] == events["k0-6"] + 1


@pytest.mark.usefixtures("scratch")
@pytest.mark.parametrize("row", [0, 7_013, 20_011, 39_999])
def test_one_corrected_byte_is_noticed_anywhere_in_a_large_file(row):
    def takings():
        options = {"id": "store", "time": "ts", "value": "amount", "k": 1, "basis": 8, "no_report": True}
        return run_job("nightly", "sales.csv", last="7d", as_of=date(7), out="out", **options).summary["value"]["total"]

    times = pd.Timestamp(date(0)) + pd.to_timedelta(np.arange(40_000) * 15, "s")
    sales = pd.DataFrame({"store": np.arange(40_000) % 5, "ts": times, "amount": 1})
    sales.to_csv("sales.csv", index=False)
    assert takings() == 40_000

    before = os.stat("sales.csv")
    sales.loc[row, "amount"] = 9
    sales.to_csv("sales.csv", index=False)
    os.utime("sales.csv", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert os.stat("sales.csv").st_size == before.st_size > 900_000
    assert takings() == 40_008


def test_a_file_that_format_4_knew_by_a_sample_is_read_again():
    files = {
        "excused": {"size": 10**6, "stamp": "1:2", "digest": "abc"},
        "as written": {"size": 10**6, "stamp": "1:1", "digest": "abc"},
        "small": {"size": 10**3, "stamp": "1:2", "digest": "abc"},
        "on a store": {"size": 10**6, "stamp": "etag", "digest": ""},
    }
    migrated = from_format_4({"files": files})["files"]
    assert [name for name, file in migrated.items() if not file["stamp"]] == ["excused"]
